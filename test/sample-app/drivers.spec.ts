import { describeEachBackend } from '../support/index.js';
import { RIDE, startSample } from './sample.js';

describeEachBackend('drivers', (backend) => {
  it('approves only an applicant who passes the checks on both queues', async () => {
    const app = await startSample(backend);
    const kim = { id: 'kim', email: 'kim@example.com', licence: 'XY-000001' };
    const applications = [
      kim,
      { ...kim, id: 'unlicensed', licence: 'none' },
      { ...kim, id: 'banned', email: 'banned@example.com' },
    ];

    for (const application of applications) {
      expect((await app.post('/drivers', application)).status).toBe(202);
    }

    await app.jobs('onboarding', 'completed', 3);
    const drivers = await Promise.all(applications.map(({ id }) => app.get(`/drivers/${id}`)));
    expect(drivers.map(({ body }) => body.status)).toEqual(['approved', 'rejected', 'rejected']);
    expect((await app.post('/drivers', kim)).status).toBe(409);
    expect((await app.post('/rides', { ...RIDE, driverId: 'banned' })).status).toBe(422);
  });

  it('builds a report on the slow queue, and then serves it from the fast one', async () => {
    const app = await startSample(backend);
    await app.ride();
    const text = 'Rides: 1. Earned: $12.50.';

    await app.post('/reports', { driverId: 'ada' });
    const [built] = await app.jobs('slow-reports', 'completed', 1);
    await app.post('/reports', { driverId: 'ada' });

    expect(built?.returnvalue).toBe(text);
    const mails = await app.jobs('mail', 'completed', 3);
    expect(mails.filter((mail) => mail.data.text === text)).toHaveLength(2);
    expect(await app.queue('slow-reports').getJobs()).toHaveLength(1);
  });
});
