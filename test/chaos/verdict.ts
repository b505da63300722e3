import type { Outcome, Plan } from './run.js';

const SAMPLE_ROWS = 5;

/** Prints a run's figures, and returns what is wrong with them. */
export function judge(plan: Plan, outcome: Outcome): string[] {
  const { findings, hits, workflows, overlaps } = outcome;
  const faults = [...hits.values()].reduce((sum, count) => sum + count);
  const count = (name: string) => findings[name]?.length ?? 0;
  const lines = [
    `${workflows} workflows, ${outcome.notCommitted} requests rolled back or never made, ${outcome.seconds} s`,
    `${faults} faults hit work in flight, and ${outcome.misses} more missed it`,
    ...[...hits].map(([kind, hit]) => `  ${String(hit).padStart(3)} ${kind}`),
    `${outcome.resumed} runs were resumed, ${outcome.bankRepeats} calls to the bank were made again`,
    `${overlaps} fees overlapped with another on their till`,
    `${outcome.effects} effects: ${count('lost')} lost, ${count('repeated')} repeated`,
  ];
  for (const line of lines) console.log(`  ${line}`);

  const problems = [...hits].flatMap(([kind, hit]) => (hit ? [] : [`"${kind}" never fired.`]));
  if (outcome.wasCutShort) console.log('  --minutes ended the run before it reached its size.');
  else if (workflows < plan.workflows || faults < plan.faults)
    problems.push('The run got stuck before its end.');
  if (plan.isControl) {
    if (count('repeated') === 0)
      problems.push('Nothing was repeated, so the faults prove nothing.');
    return problems;
  }
  // A holder learns of a lost lock a moment after Postgres has freed it, so a fault may cause one.
  if (overlaps > faults) problems.push('More fees overlapped than lost locks explain.');
  for (const [name, rows] of Object.entries(findings)) {
    const sample = rows.slice(0, SAMPLE_ROWS).map((row) => `\n    ${JSON.stringify(row)}`);
    if (rows.length > 0) problems.push(`${name}: ${rows.length}${sample.join('')}`);
  }
  return problems;
}
