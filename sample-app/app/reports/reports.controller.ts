import { InjectQueue } from '@nestjs/bullmq';
import { Body, Controller, HttpCode, Post } from '@nestjs/common';
import type { Queue } from 'bullmq';
import { DriversService } from '../drivers/drivers.service.js';
import { type ReportJob, type ReportRequest, reportRequestSchema } from './report.schemas.js';

@Controller('reports')
export class ReportsController {
  constructor(
    private readonly drivers: DriversService,
    @InjectQueue('fast-reports') private readonly reports: Queue<ReportJob>,
  ) {}

  @Post()
  @HttpCode(202)
  async request(@Body({ schema: reportRequestSchema }) request: ReportRequest): Promise<void> {
    const driver = await this.drivers.get(request.driverId);
    await this.reports.add('earnings', { driverId: driver.id, to: driver.email });
  }
}
