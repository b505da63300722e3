import { Injectable } from '@nestjs/common';
import { AmbientSlot } from '../common/ambient-slot.js';
import type { WorkflowRun } from './workflow-run.js';

/** How `WorkflowService`, a singleton, finds the run of the job that calls it. */
@Injectable()
export class RunContext {
  readonly run = new AmbientSlot<WorkflowRun>();
  readonly insideStep = new AmbientSlot<string>();
}
