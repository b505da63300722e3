import { Processor } from '@nestjs/bullmq';
import { FastReportProcessor } from './fast-report.processor.js';

/** The same code. The read-only contract belongs to the parent's queue, so here it may write. */
@Processor('slow-reports', { concurrency: 1 })
export class SlowReportProcessor extends FastReportProcessor {}
