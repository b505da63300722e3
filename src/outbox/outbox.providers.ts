import type { Provider } from '@nestjs/common';
import { JobMover } from './job-mover.js';
import { JobStager } from './job-stager.js';
import { OutboxRelay } from './outbox-relay.js';
import { OutboxSettings } from './outbox.options.js';
import { OutboxService } from './outbox.service.js';
import { OutboxStore } from './outbox.store.js';
import { QueueRegistry } from './queue-registry.js';

export const OUTBOX_PROVIDERS: Provider[] = [
  OutboxSettings,
  OutboxStore,
  QueueRegistry,
  OutboxRelay,
  JobStager,
  JobMover,
  OutboxService,
];
