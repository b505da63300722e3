import type { Provider } from '@nestjs/common';
import { FailureNotifier } from './failure-notifier.js';
import { RetryCountStore } from './retry-count.store.js';
import { RetryStage } from './retry.stage.js';

export const RETRY_PROVIDERS: Provider[] = [RetryCountStore, RetryStage, FailureNotifier];
