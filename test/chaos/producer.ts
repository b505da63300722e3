import { DataSource } from 'typeorm';
import { OutboxService, TransactionService } from '../../src/index.js';
import type { Message } from '../support/spawn-worker.js';
import { tellParent } from '../support/worker.js';
import { boot, logError, startWork } from './process-setup.js';
import { isRolledBack, type Transfer } from './workload.js';

class ChangeOfMind extends Error {}

const app = await boot([]);

/** One try, as an HTTP request has. Whether it committed is for the tables to say. */
async function request(transfer: Transfer): Promise<void> {
  const endWork = startWork(String(transfer.id));
  try {
    await app.get(TransactionService).run(async () => {
      await app
        .get(DataSource)
        .query('INSERT INTO requests VALUES ($1, $2)', [transfer.id, transfer]);
      await app.get(OutboxService).add('transfers', 'transfer', transfer);
      if (isRolledBack(transfer.id)) throw new ChangeOfMind();
    });
  } catch (error) {
    if (!(error instanceof ChangeOfMind)) logError('request')(error as Error);
  } finally {
    endWork();
  }
}

process.on('message', async ({ type, payload }: Message) => {
  if (type !== 'request') return;
  await Promise.all((payload as Transfer[]).map(request));
  await tellParent('requested');
});
await tellParent('listening');
