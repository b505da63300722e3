import { Test, type TestingModule } from '@nestjs/testing';
import { JobTester, JobTestingModule } from 'nestjs-job-contracts/testing';
import { DataSource } from 'typeorm';
import { AppModule } from '../app/app.module.js';
import { LedgerService } from '../app/payouts/ledger.service.js';
import { PaymentService } from '../local/payment-service.js';
import { createScratchDatabase, type ScratchDatabase } from '../local/scratch-database.js';

/** The app's real processors on a database of their own. No queue connects and no worker starts. */
export class Workers {
  private constructor(
    private readonly module: TestingModule,
    private readonly database: ScratchDatabase,
    readonly payments: PaymentService,
  ) {}

  static async start(): Promise<Workers> {
    // `npm test` starts this Postgres.
    const database = await createScratchDatabase(process.env.TEST_DATABASE_URL ?? '');
    const payments = await PaymentService.start();
    const config = { databaseUrl: database.url, paymentsUrl: payments.url };
    const module = await Test.createTestingModule({
      imports: [AppModule.forRoot(config, 'worker'), JobTestingModule],
    }).compile();
    return new Workers(await module.init(), database, payments);
  }

  get jobs(): JobTester {
    return this.module.get(JobTester);
  }

  sql(text: string): Promise<unknown[]> {
    return this.module.get(DataSource).query(text);
  }

  /** Ada has earned $10 and Grace $7; Kim has applied. */
  async reset(): Promise<void> {
    this.payments.reset();
    await this.jobs.forgetRuns();
    await this.sql(`
      TRUNCATE rides, audit_records, ledger_entries, reports RESTART IDENTITY;
      DELETE FROM drivers WHERE id = 'kim';
      INSERT INTO drivers VALUES ('kim', 'kim@example.com', 'XY-000001', 'pending');
      INSERT INTO ledger_entries (driver_id, amount) VALUES ('ada', 1000), ('grace', 700);
    `);
  }

  async balance(driverId: string): Promise<number> {
    return this.module.get(LedgerService).balance(driverId);
  }

  async close(): Promise<void> {
    await this.module.close();
    await this.payments.close();
    await this.database.drop();
  }
}
