import { randomUUID } from 'node:crypto';
import { RideProcessor } from '../app/rides/ride.processor.js';
import { Workers } from './workers.js';

let workers: Workers;
beforeAll(async () => {
  workers = await Workers.start();
});
beforeEach(() => workers.reset());
afterAll(() => workers.close());

const ride = { bookingId: randomUUID(), rider: 'lin@example.com', driverId: 'ada', fare: 1250 };

describe('RideProcessor', () => {
  it('creates and charges a ride once, wherever its worker dies', async () => {
    const { points } = await workers.jobs.simulateCrashes(RideProcessor, ride, {
      reset: () => workers.reset(),
      verify: async (job) => {
        expect(await workers.sql('SELECT charge_id FROM rides')).toEqual([{ charge_id: 'ch_1' }]);
        expect(await workers.sql('SELECT id FROM audit_records')).toHaveLength(2);
        expect(await workers.balance('ada')).toBe(2250);
        expect(workers.payments.charges).toHaveLength(1);
        expect(job.stagedJobs).toMatchObject([{ queue: 'mail', name: 'receipt' }]);
      },
    });

    expect(points).toContainEqual(
      expect.objectContaining({ step: 'charge', moment: 'before-commit' }),
    );
  });

  it('keeps the ride, and mails no receipt, while payments are down', async () => {
    workers.payments.down = true;

    const job = await workers.jobs.performNow(RideProcessor, ride);

    expect(job).toMatchObject({ state: 'failed', attempts: 3, stagedJobs: [] });
    expect(job.steps.map((step) => step.name)).toEqual(['create-ride']);
    expect(await workers.sql('SELECT charge_id FROM rides')).toEqual([{ charge_id: null }]);
  });

  it('refuses a negative fare before doing anything', async () => {
    const job = await workers.jobs.performNow(RideProcessor, { ...ride, fare: -1 });

    expect(job).toMatchObject({ state: 'failed', attempts: 1, steps: [] });
    expect(job.breaches).toContainEqual(expect.objectContaining({ contract: 'PayloadContract' }));
  });
});
