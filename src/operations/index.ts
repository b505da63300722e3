export {
  type DashboardOptions,
  JobContractsDashboardModule,
} from './dashboard/dashboard.module.js';
export type { PurgeResult } from './retention/purge-result.js';
export type { RetentionOptions } from './retention/retention.options.js';
export { RetentionService } from './retention/retention.service.js';
export * from './runs/run.errors.js';
export type * from './runs/run.types.js';
export { RunsService } from './runs/runs.service.js';
export * from './telemetry/health.indicator.js';
