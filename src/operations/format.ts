import type { LongLock } from '../locks/index.js';
import type { RunStep, RunSummary } from './runs/run.types.js';

const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
] as const;

export function formatDuration(milliseconds: number): string {
  const [unit, size] = UNITS.find(([, size]) => milliseconds >= size) ?? ['ms', 1];
  const count = Math.max(0, milliseconds) / size;
  return `${Number(count.toFixed(count < 10 && size > 1 ? 1 : 0))} ${unit}`;
}

export function formatAge(time: Date): string {
  const age = Date.now() - time.getTime();
  if (Math.abs(age) < 1000) return 'just now';
  const [unit, size] = UNITS.find(([, size]) => Math.abs(age) >= size) ?? ['s', 1000];
  const span = `${Math.floor(Math.abs(age) / size)} ${unit}`;
  return age > 0 ? `${span} ago` : `in ${span}`;
}

export function formatTime(time: Date): string {
  return time.toISOString().replace(/T(.{8}).*/, ' $1 UTC');
}

export function countOf(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en-US')} ${count === 1 ? one : many}`;
}

/** Where a run stands among its steps. */
export function placeOf({ state, step, lastStep }: RunSummary): string {
  if (state === 'completed') return '';
  return step ?? (lastStep === undefined ? '' : `after ${lastStep}`);
}

/** What there is to say of a step besides its name and status. */
export function notesOn({ type, items, until, attempt = 1 }: RunStep): string {
  const notes = [
    type === 'awaitJobs' && 'awaitJobs',
    items !== undefined && `forEach, ${countOf(items, 'item')} done`,
    until && `sleep until ${formatTime(until)}`,
    attempt > 1 && `attempt ${attempt}`,
  ];
  return notes.filter(Boolean).join(', ');
}

/** The job behind a session of Postgres, or else the name that it gave itself. */
export function holderOf({ job, application }: Pick<LongLock, 'job' | 'application'>): string {
  if (!job) return application || '(unnamed)';
  return `${job.queue} job ${job.jobId}${job.step === undefined ? '' : `, step ${job.step}`}`;
}

/** A key is stored as JSON, and most are plain strings, which read better without their quotes. */
export function keyOf({ key }: RunSummary): string | undefined {
  return key?.replace(/^"([^"\\]+)"$/, '$1');
}
