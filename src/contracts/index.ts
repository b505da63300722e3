export * from './built-in/duration.contract.js';
export * from './built-in/payload.contract.js';
export * from './built-in/query-count.contract.js';
export * from './built-in/queue-latency.contract.js';
export * from './built-in/queue-name.contract.js';
export * from './built-in/read-only.contract.js';
export * from './built-in/timeout.contract.js';
export * from './contract-breach.js';
export { Contract, type ContractSource } from './contract.decorator.js';
export {
  type ContractDefinition,
  type ContractOptions,
  type ContractVerdict,
  JobContract,
  type JobExecution,
} from './job-contract.js';
export {
  type BreachHandler,
  type ContractClass,
  OnContractBreach,
} from './on-contract-breach.decorator.js';
