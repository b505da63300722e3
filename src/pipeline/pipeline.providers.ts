import type { Provider } from '@nestjs/common';
import { ActiveJobs } from './active-jobs.js';
import { JobContractsInterceptor } from './job-contracts.interceptor.js';
import { OutcomeStage } from './outcome.stage.js';
import { ProcessorBinder } from './processor-binder.js';
import { ProcessorFinder } from './processor-finder.js';

export const PIPELINE_PROVIDERS: Provider[] = [
  ProcessorFinder,
  ProcessorBinder,
  JobContractsInterceptor,
  OutcomeStage,
  ActiveJobs,
];
