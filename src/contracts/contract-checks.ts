import { isControlError } from '../common/control-errors.js';
import { toError } from '../common/errors.js';
import type { JobAttempt } from '../common/job-attempt.js';
import { invalidOption } from '../common/option-checks.js';
import type { AmbientTransactions } from '../transactions/ambient-transactions.js';
import { Breach } from './breach.js';
import { ContractBreachError } from './contract-breach.js';
import { type Ending, Execution } from './execution.js';
import type { ContractVerdict, JobContract } from './job-contract.js';

type Next = () => Promise<unknown>;

interface Check {
  contract: JobContract;
  execution: Execution;
}

/** The contracts of one attempt, and the breaches that they have found. */
export class ContractChecks {
  readonly breaches: Breach[] = [];
  /** The error that stands for the halting breach, unless the job has failed with one of its own. */
  haltError: ContractBreachError | undefined;
  private readonly checks: Check[];
  private readonly ending: Ending = {};

  constructor(
    private readonly attempt: JobAttempt,
    contracts: readonly JobContract[],
    private readonly transactions: AmbientTransactions,
  ) {
    this.checks = contracts.map((contract) => ({
      contract,
      execution: new Execution(attempt, this.ending, transactions.ambient),
    }));
  }

  async before(next: Next): Promise<unknown> {
    await this.checkAll('before');
    return next();
  }

  async after(process: Next): Promise<unknown> {
    const { ending, transactions } = this;
    try {
      ending.result = await this.wrap(0, process);
      // A swallowed SQL error is the job's failure, and not that of the first contract to query.
      transactions.currentScope()?.transaction.throwIfAborted();
    } catch (error) {
      if (isControlError(error)) throw error;
      Object.assign(ending, { at: Date.now(), result: undefined, error: toError(error) });
      // The transaction is lost anyway, and a check may need its connection.
      await transactions.currentScope()?.transaction.rollback();
      await transactions.ambient.outside(() => this.checkAll('after'));
      throw error;
    }
    ending.at = Date.now();
    await this.checkAll('after');
    return ending.result;
  }

  private wrap(from: number, process: Next): Promise<unknown> {
    const index = this.checks.findIndex(
      ({ contract }, at) => at >= from && contract.around !== undefined,
    );
    const check = this.checks[index];
    return check ? this.runAround(check, () => this.wrap(index + 1, process)) : process();
  }

  private async runAround({ contract, execution }: Check, next: Next): Promise<unknown> {
    this.attempt.interruptible = true;
    let inner = 'not called' as 'not called' | 'called' | 'failed';
    const watchedNext: Next = () => {
      inner = 'called';
      return next().catch((error: unknown) => {
        inner = 'failed';
        throw error;
      });
    };
    try {
      const result = await contract.around?.(execution, watchedNext);
      if (inner === 'not called')
        throw new Error('Its around method returned without calling next.');
      return result;
    } catch (error) {
      if (inner === 'failed' || isControlError(error)) throw error;
      const breach = this.record(contract, {}, toError(error));
      this.checks.splice(
        this.checks.findIndex((check) => check.contract === contract),
        1,
      );
      throw breach.halt
        ? this.halt(breach, error)
        : new ContractBreachError(breach, { cause: error });
    }
  }

  private async checkAll(trigger: JobContract['trigger']): Promise<void> {
    for (const check of this.checks) {
      if (check.contract.trigger !== trigger || this.breaches.at(-1)?.halt) continue;
      let breach: Breach;
      let causedError = false;
      try {
        const verdict = await this.verdictOf(check);
        if (typeof verdict?.satisfied !== 'boolean') {
          throw invalidOption(
            'The result of check',
            typeof verdict,
            '{ satisfied: boolean, actual }',
          );
        }
        if (verdict.satisfied) continue;
        breach = this.record(check.contract, verdict);
        causedError = verdict.causedError === true;
      } catch (error) {
        breach = this.record(check.contract, {}, toError(error));
      }
      const { error } = this.ending;
      if (breach.halt && (!error || causedError)) throw this.halt(breach, error ?? breach.error);
    }
  }

  /** In a savepoint, or a failed statement of a check would abort the job's final transaction. */
  private verdictOf({
    contract,
    execution,
  }: Check): ContractVerdict | PromiseLike<ContractVerdict> {
    const scope = this.transactions.currentScope();
    return scope ? scope.nest(() => contract.check(execution)) : contract.check(execution);
  }

  private record(contract: JobContract, verdict: Partial<ContractVerdict>, error?: Error): Breach {
    const breach = new Breach(contract, this.attempt.job, verdict, error);
    this.breaches.push(breach);
    return breach;
  }

  private halt(breach: Breach, cause: unknown): ContractBreachError {
    return (this.haltError = new ContractBreachError(breach, { cause }));
  }
}
