import { existsSync, readdirSync, readFileSync } from 'node:fs';

const MICROSECONDS_PER_TICK = 10_000;

/** The CPU time so far of these processes and their children, in microseconds. NaN off Linux. */
export function cpuTimeOf(pids: (number | undefined)[]): number {
  if (!existsSync('/proc/self/stat')) return NaN;
  let ticks = 0;
  for (const pid of readdirSync('/proc').map(Number).filter(Boolean)) {
    const fields = statusOf(pid);
    if (!pids.includes(pid) && !pids.includes(fields[1] ?? 0)) continue;
    // User and system time, and the same of the children that have ended.
    for (const time of fields.slice(11, 15)) ticks += time;
  }
  return ticks * MICROSECONDS_PER_TICK;
}

function statusOf(pid: number): number[] {
  try {
    return readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1)!.split(' ').map(Number);
  } catch {
    // It has ended since it was listed.
    return [];
  }
}
