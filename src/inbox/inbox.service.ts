import { Inject, Injectable } from '@nestjs/common';
import { ResultCodec } from '../runs/codec/result-codec.js';
import { RunWaker } from '../runs/run-waker.js';
import { canonicalKey } from '../support/digest.js';
import { toMilliseconds } from '../support/duration.js';
import { quote } from '../support/errors.js';
import { checkKeys, checkText } from '../support/option-checks.js';
import { AmbientTransactions } from '../transactions/ambient-transactions.js';
import type { Address } from './address.js';
import { InboxStore } from './inbox.store.js';
import type { MessageFilter, MessageOptions, MessagePage } from './inbox.types.js';
import { listMessages } from './list-messages.js';

/** @internal The retention period in milliseconds, or null if there is none. */
export const DEFAULT_TTL = Symbol('DefaultTtl');

/** Sends messages to workflows, which get them with `WorkflowService.receive`. */
@Injectable()
export class InboxService {
  /** @internal */
  constructor(
    private readonly store: InboxStore,
    private readonly transactions: AmbientTransactions,
    private readonly results: ResultCodec,
    private readonly waker: RunWaker,
    @Inject(DEFAULT_TTL) private readonly defaultTtl: number | null,
  ) {
    waker.sources.push(() => store.announceNew());
  }

  /**
   * Adds a message in the current transaction, or on its own if there is none. No run has to wait
   * for it yet. `added` is false if its `uniqueBy` was added before.
   *
   * @throws UnstorableResultError for a payload that a step could not return either.
   */
  async add<T>(
    address: Address<T>,
    payload: NoInfer<T>,
    options: MessageOptions = {},
  ): Promise<{ added: boolean }> {
    checkText('The address of a message', address);
    checkKeys('InboxService.add', options, ['uniqueBy', 'ttl', 'manager']);
    const refuse = (problem: string): Error =>
      new TypeError(
        `uniqueBy must identify the message, but it holds ${problem}. Give an id, such as the event's.`,
      );
    const { ttl, uniqueBy, manager } = options;
    const message = {
      address,
      payload: this.results.encode(payload, () => `The message to ${quote(address)}`),
      uniqueBy: 'uniqueBy' in options ? canonicalKey(uniqueBy, refuse) : undefined,
      ttl: ttl === undefined ? this.defaultTtl : toMilliseconds('The option ttl', ttl, { min: 1 }),
    };
    const added = await this.transactions.writeAlong(
      manager,
      (send) => this.store.insert(message, send),
      () => this.waker.hurry(),
    );
    return { added };
  }

  /** One page of the messages that nobody has received. It never joins the caller's transaction. */
  list(filter: MessageFilter = {}): Promise<MessagePage> {
    return listMessages(this.store, filter);
  }
}
