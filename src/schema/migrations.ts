import { RECOVERY } from './migrations/2-recovery.js';
import { INBOX } from './migrations/3-inbox.js';
import { FINDING } from './migrations/4-finding.js';
import { WORKERS } from './migrations/5-workers.js';
import { CHANGES } from './migrations/6-changes.js';
import { LOCK_LINES } from './migrations/7-lock-lines.js';
import { PARTITIONS } from './migrations/8-partitions.js';
import { PASSES } from './migrations/9-passes.js';
import type { Migration } from './migrations/migration.js';

/**
 * A released migration is never edited: add the next one. Users' JSON is kept as text, because
 * jsonb refuses `\u0000` and reorders keys.
 */
export const MIGRATIONS: readonly Migration[] = [
  {
    version: 1,
    name: 'runs, steps, outbox, retries and breaches',
    breaking: false,
    sql: (schema) => `
CREATE TABLE ${schema}.runs (
  id uuid PRIMARY KEY,
  queue text NOT NULL,
  job_name text NOT NULL,
  job_id text NOT NULL,
  job_timestamp bigint NOT NULL,
  job_data text NOT NULL,
  job_options text NOT NULL,
  custom_key text,
  state text NOT NULL DEFAULT 'running',
  attempts integer NOT NULL DEFAULT 1,
  current_step text,
  errors text[] NOT NULL DEFAULT '{}',
  created_at timestamptz NOT NULL DEFAULT now(),
  updated_at timestamptz NOT NULL DEFAULT now()
);
-- The only secondary index, since every job pays for it. Lists and purges walk it per state and queue.
CREATE INDEX runs_by_state ON ${schema}.runs (state, queue, created_at, id);

-- A run's log. Each commit of a run appends at the next position, so this primary key lets only one
-- of two workers commit. No foreign key: it would lock the run's row in every step.
CREATE TABLE ${schema}.steps (
  run_id uuid NOT NULL,
  position integer NOT NULL,
  attempt integer NOT NULL,
  started_at timestamptz NOT NULL,
  duration_ms double precision NOT NULL,
  kind text NOT NULL,
  name text NOT NULL,
  value text NOT NULL,
  PRIMARY KEY (run_id, position)
);

-- Rows live for milliseconds, so vacuum by their number and not by their share of the table.
CREATE TABLE ${schema}.outbox (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  queue text NOT NULL,
  job_name text NOT NULL,
  job_id text NOT NULL,
  job_data text NOT NULL,
  job_options text NOT NULL,
  unique_key uuid,
  attempts integer NOT NULL DEFAULT 0,
  last_error text,
  created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  available_at timestamptz NOT NULL DEFAULT now(),
  set_aside_at timestamptz
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
CREATE INDEX outbox_due ON ${schema}.outbox (queue, available_at, id) WHERE set_aside_at IS NULL;

CREATE TABLE ${schema}.outbox_keys (
  key uuid PRIMARY KEY,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX outbox_keys_by_age ON ${schema}.outbox_keys (created_at);

CREATE TABLE ${schema}.retry_counts (
  job uuid NOT NULL,
  rule text NOT NULL,
  count integer NOT NULL,
  due_at timestamptz NOT NULL DEFAULT now(),
  PRIMARY KEY (job, rule)
);
CREATE INDEX retry_counts_by_age ON ${schema}.retry_counts (due_at);

CREATE TABLE ${schema}.breaches (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  contract text NOT NULL,
  queue text NOT NULL,
  job_name text NOT NULL,
  job_id text NOT NULL,
  expected text NOT NULL,
  actual text NOT NULL,
  halt boolean NOT NULL,
  message text NOT NULL,
  -- How many more of this contract and queue came too fast to get a row.
  dropped integer NOT NULL DEFAULT 0,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX breaches_by_age ON ${schema}.breaches (created_at);`,
  },
  RECOVERY,
  INBOX,
  FINDING,
  WORKERS,
  CHANGES,
  LOCK_LINES,
  PARTITIONS,
  PASSES,
];
