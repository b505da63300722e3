import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import type { LockMonitorOptions, LockNotice } from '../../src/index.js';
import { maskSql } from '../../src/locks/monitor/mask-sql.js';
import { checkMonitorOptions } from '../../src/locks/monitor/monitor-options.js';
import {
  type AppOptions,
  createDatabase,
  describeWith,
  eventually,
  onCleanup,
  startPgBouncer,
  type TestDatabase,
} from '../support/index.js';
import { startLocks } from './support.js';

async function startMonitor(options: LockMonitorOptions = {}, settings: AppOptions = {}) {
  const notices: LockNotice[] = [];
  const lockMonitor: LockMonitorOptions = {
    interval: 20,
    locks: { minDuration: 0, filter: ({ type }) => type === 'advisory' },
    notifier: (notice) => notices.push(notice),
    ...options,
  };
  const started = await startLocks({ ...settings, options: { lockMonitor } });
  const warnings = () =>
    started.app.logs.filter(({ level }) => level === 'warn').map(({ message }) => message);
  return { ...started, notices, warnings };
}

async function holdInSql(database: TestDatabase, sql = 'SELECT pg_advisory_lock(1)') {
  await (await database.connect()).query(sql);
}

async function startWebhook(status = 200) {
  const messages: any[] = [];
  const server = createServer(async (request, response) => {
    messages.push(await json(request).catch(() => 'cut off'));
    response.writeHead(status).end();
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanup(() => void server.close().closeAllConnections());
  const { port } = server.address() as AddressInfo;
  return { messages, webhookUrl: `http://127.0.0.1:${port}/services/secret` };
}

describe('lock notices', () => {
  it('go to the logger by default, five rows at most, with literals masked', async () => {
    const { app, warnings } = await startMonitor({ notifier: undefined });
    await holdInSql(
      app.database,
      `SELECT pg_advisory_lock(n), 'ann@example.com' FROM generate_series(1, 7) n`,
    );

    const text = await eventually(() => {
      const found = warnings().find((line) => line.includes('Postgres: 7'));
      expect(found).toBeDefined();
      return found!;
    });
    const [heading, ...rows] = text.split('\n');
    expect(heading).toBe('Long-held locks in Postgres: 7 (the 5 longest follow)');
    expect(rows).toHaveLength(5);
    expect(rows[0]).toMatch(
      /^pid \d+ \("test"\) holds ExclusiveLock on the advisory lock "\d", [\d.]+ s: SELECT pg_advisory_lock\(n\), \? FROM/,
    );
  });

  it('leave out the locks of lock connections, and SQL if asked to', async () => {
    const { app, locks, notices } = await startMonitor({ sql: 'none' });
    await Promise.all(['a', 'b', 'c'].map((key) => locks.acquire(key)));
    await holdInSql(app.database);
    await eventually(() => notices.length > 0);

    expect(notices[0]).toMatchObject({ total: 1, rows: [{ key: '1', query: '' }] });
    expect(JSON.stringify(notices)).not.toContain('SELECT');
  });

  it('come from one application of several, and from another when that one is gone', async () => {
    const first = await startMonitor();
    const { database } = first.app;
    await holdInSql(database);
    await eventually(() => first.notices.length > 0);
    const second = await startMonitor({}, { database });
    const seen = first.notices.length;
    await eventually(() => first.notices.length > seen + 5);

    expect(second.notices).toEqual([]);
    await first.app.close();
    await eventually(() => second.notices.length > 0);
  });

  it('reach Slack as plain text that fits', async () => {
    const { messages, webhookUrl } = await startWebhook();
    const slack = { webhookUrl, channel: '#on-call' };
    const { app } = await startMonitor({ slack, sql: 'full', limit: 100 });
    await holdInSql(
      app.database,
      `SELECT pg_advisory_lock(n), '<!channel> \`\`\` *x*\n${'&'.repeat(900)}' FROM generate_series(1, 60) n`,
    );

    const message = await eventually(() => {
      expect(messages.at(-1).text).toBe('Long-held locks in Postgres: 60');
      return messages.at(-1);
    });
    expect(message.channel).toBe('#on-call');
    expect(message.blocks).toHaveLength(50);
    expect(message.blocks[1].text.text).toMatch(/&lt;!channel&gt; ``` \*x\* (&amp;)+…$/);
    expect(message.blocks[49].text.text).toBe('… and 12 more');
    for (const { text } of message.blocks) {
      expect(text.type).toBe('plain_text');
      expect(text.text.length).toBeLessThanOrEqual(3000);
    }
  });

  it('go on when Slack fails, which is logged once and without its URL', async () => {
    const { messages, webhookUrl } = await startWebhook(500);
    const { app, notices, warnings } = await startMonitor({ slack: { webhookUrl } });
    await holdInSql(app.database);
    await eventually(() => messages.length >= 3 && notices.length >= 3);

    expect(warnings()).toEqual([expect.stringContaining('Slack answered 500')]);
    expect(warnings()[0]).not.toContain('secret');
  });

  it('go on when a notifier hangs, which is not called again and is aborted at shutdown', async () => {
    const signals: AbortSignal[] = [];
    const { app, warnings } = await startMonitor({
      log: true,
      notifier: (_notice, { signal }) => new Promise(() => signals.push(signal)),
    });
    await holdInSql(app.database);
    await eventually(() => warnings().length >= 3);
    await app.close();

    expect(signals.map(({ aborted }) => aborted)).toEqual([true]);
  });

  it.each([
    [`SELECT 'it''s', E'a\\'b', 1.5e3, $1, t2.c3`, 'SELECT ?, ?, ?, $1, t2.c3'],
    [`SELECT "it's 1", $a$ x $$ y $a$, $$z$$ -- 'note'`, `SELECT "it's 1", ?, ? `],
    [`UPDATE t /* ann's */ SET größe2 = 'cut of`, 'UPDATE t  SET größe2 = ?'],
  ])('mask the literals of %s', (sql, masked) => {
    expect(maskSql(sql)).toBe(masked);
  });

  it.each<[any, string]>([
    ['on', 'lockMonitor must be true, false or an object'],
    [{ every: 1 }, 'has no option "every"'],
    [{ limit: 0 }, 'lockMonitor.limit'],
    [{ interval: 'often' }, 'lockMonitor.interval'],
    [{ locks: { filter: true } }, 'lockMonitor.locks.filter'],
    [{ blocking: { minDuration: -1 } }, 'lockMonitor.blocking.minDuration'],
    [{ slack: { webhookUrl: undefined } }, 'webhookUrl is an http(s) URL'],
  ])('refuse the option %j', (options, message) => {
    expect(() => checkMonitorOptions(options)).toThrow(message);
  });
});

describeWith('pgbouncer', 'lock notices behind a transaction pooler', () => {
  it('are sent, with a warning that every process sends them', async () => {
    const database = await createDatabase();
    const { url } = await startPgBouncer({ database });
    const { notices, warnings } = await startMonitor({}, { database, typeorm: { url } });
    await holdInSql(database);
    await eventually(() => notices.length >= 2);

    expect(warnings()).toEqual([expect.stringContaining('locks.connection')]);
  });
});
