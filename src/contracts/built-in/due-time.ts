import type { Job } from 'bullmq';

/** `opts.delay`, because BullMQ overwrites `job.delay` whenever the job is put off or promoted. */
export function dueTimeOf(job: Job): number {
  return job.timestamp + (job.opts.delay ?? 0);
}
