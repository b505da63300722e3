import {
  type ContractDefinition,
  type ContractVerdict,
  JobContract,
  type JobExecution,
} from '../../src/index.js';

type Check = (execution: JobExecution) => ContractVerdict | Promise<ContractVerdict>;

/** A custom contract in one expression. By default it is always breached. */
export function contract(
  name: string,
  definition: ContractDefinition = {},
  check: Check = () => ({ satisfied: false, actual: 'no' }),
  around?: JobContract['around'],
): JobContract {
  class Custom extends JobContract {
    check = check;
    override around = around;
  }
  return new Custom({ name, expected: 'yes', ...definition });
}

export const satisfied = () => ({ satisfied: true });

export const names = (breaches: { contract: string }[]) => breaches.map((one) => one.contract);
