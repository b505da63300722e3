export {
  DiscardOn,
  type JobFailure,
  OnRetriesExhausted,
  RetryOn,
  type RetryOptions,
} from './retry.decorators.js';
