export { JobRefusedError } from './outbox.errors.js';
export type { OutboxOptions } from './outbox.options.js';
export {
  type OutboxJob,
  type OutboxJobOptions,
  OutboxService,
  type StagingResult,
} from './outbox.service.js';
