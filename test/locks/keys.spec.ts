import { Entity, PrimaryColumn } from 'typeorm';
import { resolveKey } from '../../src/locks/lock-key.js';
import { Account, Note } from '../support/index.js';
import { STRING_KEY, startLocks } from './support.js';

@Entity('seats')
class Seat {
  @PrimaryColumn('text')
  flight!: string;

  @PrimaryColumn('integer')
  place!: number;
}

describe('lock keys', () => {
  let started: Awaited<ReturnType<typeof startLocks>>;
  beforeAll(async () => void (started = await startLocks({ entities: [Note, Account, Seat] })));

  it('keeps the numbers that strings stand for', () => {
    expect(resolveKey('a').bits).toBe('919145239626757800');
    expect(resolveKey('abc').bits).toBe('-8070080442485551184');
  });

  it.each<[string, any, string, unknown[]]>([
    ['zero', 0, '$1::bigint', [0]],
    ['a negative number', -42, '$1::bigint', [-42]],
    ['the least bigint', -(2n ** 63n), '$1::bigint', ['-9223372036854775808']],
    ['the greatest bigint', 2n ** 63n - 1n, '$1::bigint', ['9223372036854775807']],
    ['a pair', [7, 9], '$1::int, $2::int', [7, 9]],
    [
      'a pair at the limits',
      [-(2 ** 31), 2 ** 31 - 1],
      '$1::int, $2::int',
      [-(2 ** 31), 2 ** 31 - 1],
    ],
    ['a pair that ends below zero', [1, -1], '$1::int, $2::int', [1, -1]],
    ['a string', 'payout:42', STRING_KEY, ['payout:42']],
    ['any text', `größe '); -- 🚕`, STRING_KEY, [`größe '); -- 🚕`]],
    ['an entity', Object.assign(new Note(), { id: 5 }), STRING_KEY, ['notes-5']],
    [
      'an entity with two key columns',
      Object.assign(new Seat(), { flight: 'LH1', place: 0 }),
      STRING_KEY,
      ['seats-LH1-0'],
    ],
  ])('is the same lock in SQL for %s', async (_name, key, args, values) => {
    const { app, locks, transactions } = started;
    const psql = await app.database.connect();
    const tryInSql = async (suffix = '') =>
      (await psql.query(`SELECT pg_try_advisory_xact_lock${suffix}(${args}) AS ok`, values)).rows[0]
        .ok;

    expect(await locks.withLock(key, () => tryInSql('_shared'))).toBe(false);
    expect(await locks.withLock(key, () => tryInSql('_shared'), { shared: true })).toBe(true);
    expect(await locks.withLock(key, () => tryInSql(), { shared: true })).toBe(false);
    await transactions.run(async () => {
      await locks.lockTransaction(key, { shared: true });
      expect([await tryInSql(), await tryInSql('_shared')]).toEqual([false, true]);
    });
    expect(await locks.isLocked(key)).toBe(false);

    await psql.query(`SELECT pg_advisory_lock(${args})`, values);
    expect(await locks.isLocked(key)).toBe(true);
    expect(await locks.tryAcquire(key)).toBeNull();
    await expect(transactions.run(() => locks.lockTransaction(key, { wait: 5 }))).rejects.toThrow(
      'was not free',
    );
    await psql.query('SELECT pg_advisory_unlock_all()');
  });

  it('keeps a pair apart from the number with the same bits, and a string from its digits', async () => {
    await using _held = await started.locks.acquire(1);

    expect(await started.locks.tryWithLock([0, 1], () => 1)).toEqual({ acquired: true, value: 1 });
    expect(await started.locks.tryWithLock('1', () => 1)).toEqual({ acquired: true, value: 1 });
    expect(await started.locks.tryWithLock(1n, () => 1)).toEqual({ acquired: false });
  });

  it.each<[any, string]>([
    ['', 'empty'],
    ['  ', 'empty'],
    [1.5, 'whole number'],
    [NaN, 'whole number'],
    [2 ** 53, 'whole number'],
    [2n ** 63n, '64 signed bits'],
    [[1], 'two whole numbers'],
    [[1, 2, 3], 'two whole numbers'],
    [[1, 2 ** 31], 'two whole numbers'],
    [['user', 1], 'Join other values into a string'],
    [undefined, 'but got undefined'],
    [null, 'but got null'],
    [{ id: 1 }, 'no instance of an entity class'],
    [Object.create(null), 'no instance of an entity class'],
    [new Note(), 'This Note has no primary key'],
  ])('refuses %p', async (key, message) => {
    await expect(started.locks.withLock(key, () => 1)).rejects.toThrow(message);
    await expect(started.locks.isLocked(key)).rejects.toThrow(message);
  });

  it.each<[any, string]>([
    [{ timeout: 5 }, 'withLock has no option "timeout"'],
    [{ wait: -1 }, 'The option wait of withLock'],
    [{ wait: Infinity }, 'The option wait of withLock'],
    [{ ttl: 0 }, 'The option ttl of withLock'],
    [{ shared: 'yes' }, 'The option shared of withLock'],
    [{ signal: new AbortController() }, 'an AbortSignal'],
    [{ manager: {} }, 'The option manager'],
  ])('refuses the options %j', async (options, message) => {
    await expect(started.locks.withLock('k', () => 1, options)).rejects.toThrow(message);
  });
});
