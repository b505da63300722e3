import type { Migration } from './migration.js';

export const PARTITIONS: Migration = {
  version: 8,
  name: 'partitions',
  breaking: false,
  sql: (schema) => `
-- Each partitioned job, from its staging to its end. Not in outbox, where older releases would deliver it.
CREATE TABLE ${schema}.turns (
  -- The id that the job was staged with.
  id text COLLATE "C" PRIMARY KEY,
  position bigint GENERATED ALWAYS AS IDENTITY,
  -- The digest of the queue and the key. The key itself is JSON.
  line uuid NOT NULL,
  queue text NOT NULL,
  key text NOT NULL,
  concurrency integer NOT NULL,
  blocks boolean NOT NULL,
  -- waiting, or holding a place: called (its job is yet to hear of that), out or blocked.
  state text COLLATE "C" NOT NULL DEFAULT 'waiting',
  -- Set while it is blocked, and its job has started again and is not known to have failed since.
  is_retried boolean NOT NULL DEFAULT false,
  -- False for a job that has come back after its end. It waits in its queue, and ahead of the others.
  is_new boolean NOT NULL,
  job_name text NOT NULL,
  -- Until the outbox has them.
  job_data text,
  job_options text,
  unique_key uuid,
  -- The job that has the turn now, which may be a stand-in in another queue.
  job_queue text,
  job_id text NOT NULL,
  job_timestamp bigint NOT NULL,
  outbox_id bigint,
  run_id uuid,
  -- Changes whenever that job starts or is replaced, which voids what was known of its end.
  stamp uuid NOT NULL,
  -- Which Redis had the job, and a time since which it would take a loss of data to lose it.
  site text,
  seen_at timestamptz NOT NULL DEFAULT now(),
  -- When it came into its state.
  changed_at timestamptz NOT NULL DEFAULT now()
  -- The room lets a job's start be noted in the row's own page, without a write to the indexes.
) WITH (fillfactor = 50, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
CREATE INDEX turns_in_line ON ${schema}.turns (line, state, is_new, position);
CREATE INDEX turns_by_job_queue ON ${schema}.turns (job_queue, id) WHERE job_queue IS NOT NULL;

-- Partitions in which a job may be able to go. Senders only insert, so they never wait for each other.
CREATE TABLE ${schema}.turn_requests (
  queue text NOT NULL,
  id bigint GENERATED ALWAYS AS IDENTITY,
  lines uuid[] NOT NULL,
  created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  PRIMARY KEY (queue, id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);`,
};
