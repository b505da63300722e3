import { Processor, WorkerHost } from '@nestjs/bullmq';
import { Contract, JobContractsDashboardModule, ReadOnlyContract } from '../../src/index.js';
import { startApp } from '../support/index.js';

it('warns of a contract whose queues are all unknown, since it is then enforced nowhere', async () => {
  @Processor('reports')
  @Contract(
    new ReadOnlyContract({ queues: ['Reports'] }),
    new ReadOnlyContract({ queues: ['mail'] }),
  )
  class ReportProcessor extends WorkerHost {
    async process() {}
  }

  const app = await startApp({ queues: ['reports', 'mail'], providers: [ReportProcessor] });

  expect(app.logs.filter(({ message }) => message.includes('not enforced'))).toMatchObject([
    {
      level: 'warn',
      message: expect.stringMatching(/ReadOnlyContract .* ReportProcessor.*"Reports"/),
    },
  ]);
});

it('says what to import when the dashboard stands alone', async () => {
  const imports = [JobContractsDashboardModule.forRoot({ allowUnauthenticated: true })];

  await expect(startApp({ options: false, imports })).rejects.toThrow(
    /needs JobContractsModule.forRoot\(\)/,
  );
});
