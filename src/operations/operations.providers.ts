import type { Provider } from '@nestjs/common';
import { BacklogStore } from './backlog.store.js';
import { BreachRecorder } from './breaches/breach-recorder.js';
import { BreachStore } from './breaches/breach.store.js';
import { DashboardService } from './dashboard/dashboard.service.js';
import { PurgeStore } from './retention/purge.store.js';
import { Purger } from './retention/purger.js';
import { RetentionService } from './retention/retention.service.js';
import { OrphanFinder } from './runs/orphan-finder.js';
import { RunControl } from './runs/run-control.js';
import { RunHistoryStore } from './runs/run-history.store.js';
import { RunJobs } from './runs/run-jobs.js';
import { RunListStore } from './runs/run-list.store.js';
import { RunReader } from './runs/run-reader.js';
import { RunRetryStore } from './runs/run-retry.store.js';
import { RunsService } from './runs/runs.service.js';
import { JobContractsHealthIndicator } from './telemetry/health.indicator.js';
import { Metrics } from './telemetry/metrics.js';

export const OPERATIONS_EXPORTS = [
  RunsService,
  RetentionService,
  JobContractsHealthIndicator,
  // For JobContractsDashboardModule alone, which so needs none of the stores.
  DashboardService,
];

export const OPERATIONS_PROVIDERS: Provider[] = [
  ...OPERATIONS_EXPORTS,
  BacklogStore,
  BreachRecorder,
  BreachStore,
  Metrics,
  OrphanFinder,
  Purger,
  PurgeStore,
  RunControl,
  RunHistoryStore,
  RunJobs,
  RunListStore,
  RunReader,
  RunRetryStore,
];
