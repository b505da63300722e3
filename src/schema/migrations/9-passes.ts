import type { Migration } from './migration.js';

export const PASSES: Migration = {
  version: 9,
  name: 'passes for the next jobs of a queue',
  breaking: false,
  sql: (schema) => `
-- Until then the job may start without a check, so its turn must not end. Set once, by its start at the latest.
ALTER TABLE ${schema}.turns ADD pass_until timestamptz;

-- In about the order in which the jobs reach their queue.
DROP INDEX ${schema}.turns_by_job_queue;
CREATE INDEX turns_by_job_queue ON ${schema}.turns (job_queue, coalesce(outbox_id, -position))
  WHERE job_queue IS NOT NULL;`,
};
