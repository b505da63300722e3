import { randomUUID } from 'node:crypto';
import { defaultBackend, describeEachBackend } from '../support/index.js';
import { RIDE, type Sample, startSample } from './sample.js';

describeEachBackend('booking a ride', (backend) => {
  it('creates, charges and audits it, and mails a receipt', async () => {
    const app = await startSample(backend);

    const { status, body } = await app.post('/rides', RIDE);

    expect(status).toBe(202);
    expect(await app.charged(body.id)).toMatchObject({ ...RIDE, chargeId: 'ch_1' });
    expect(await app.sql('SELECT action FROM audit_records ORDER BY id')).toEqual([
      { action: 'created' },
      { action: 'charged' },
    ]);
    const [receipt] = await app.jobs('mail', 'completed', 1);
    expect(receipt?.data).toEqual({ to: RIDE.rider, text: 'You paid $12.50 for ride 1.' });
    expect((await app.get('/drivers/ada')).body.balance).toBe(RIDE.fare);
  });

  it('makes one ride of ten requests with one key', async () => {
    const app = await startSample(backend);

    const answers = await Promise.all(
      Array.from({ length: 10 }, () => app.post('/rides', RIDE, 'same')),
    );

    expect(answers.map(({ status }) => status)).toEqual(Array(10).fill(202));
    expect(new Set(answers.map(({ body }) => body.id)).size).toBe(1);
    await app.jobs('rides', 'completed', 1);
    expect(await app.sql('SELECT id FROM rides')).toHaveLength(1);
    expect(app.payments.charges).toHaveLength(1);
  });

  it('stops at the charge during an outage, and goes on from there when retried', async () => {
    const app = await startSample(backend);
    await fetch(`${app.payments.url}/outage`, { method: 'PUT' });

    const { body } = await app.post('/rides', RIDE);
    const [job] = await app.jobs('rides', 'failed', 1);
    expect(job?.failedReason).toContain('503');
    expect((await app.get(`/rides/${body.id}`)).body.status).toBe('created');

    await fetch(`${app.payments.url}/outage`, { method: 'DELETE' });
    await job?.retry();

    await app.charged(body.id);
    expect(await app.sql('SELECT id FROM rides')).toHaveLength(1);
    expect(app.payments.charges).toHaveLength(1);
  });
});

describe('a request that is refused', () => {
  let app: Sample;
  beforeAll(async () => {
    app = await startSample(defaultBackend);
    await app.post('/rides', RIDE, 'taken');
  });

  it.each([
    ['no idempotency key', RIDE, null, 400],
    ['a key that is too long', RIDE, 'k'.repeat(101), 400],
    ['no body', undefined, 'new', 400],
    ['a fare of zero', { ...RIDE, fare: 0 }, 'new', 400],
    ['a fare as text', { ...RIDE, fare: '1250' }, 'new', 400],
    ['a fraction of a cent', { ...RIDE, fare: 12.5 }, 'new', 400],
    ['a rider that is no address', { ...RIDE, rider: 'lin\0' }, 'new', 400],
    ['an unknown field', { ...RIDE, id: randomUUID() }, 'new', 400],
    ['an unknown driver', { ...RIDE, driverId: 'nobody' }, 'new', 422],
    ['the key of another ride', { ...RIDE, fare: 1 }, 'taken', 422],
  ])('books nothing with %s', async (_, body, key, status) => {
    expect((await app.post('/rides', body, key)).status).toBe(status);
    expect(await app.sql('SELECT id FROM bookings')).toHaveLength(1);
  });

  it.each([
    ['/rides/1', 400],
    [`/rides/${randomUUID()}`, 404],
    ['/drivers/%00', 400],
    ['/drivers/nobody', 404],
  ])('answers GET %s with %d', async (path, status) => {
    expect((await app.get(path)).status).toBe(status);
  });
});
