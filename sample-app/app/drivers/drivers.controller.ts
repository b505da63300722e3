import { Body, Controller, Get, HttpCode, Param, Post } from '@nestjs/common';
import { LedgerService } from '../payouts/ledger.service.js';
import type { Driver } from './driver.entity.js';
import { type Application, applicationSchema, driverIdSchema } from './driver.schemas.js';
import { DriversService } from './drivers.service.js';

type DriverView = Pick<Driver, 'id' | 'status'> & { balance: number };

@Controller('drivers')
export class DriversController {
  constructor(
    private readonly drivers: DriversService,
    private readonly ledger: LedgerService,
  ) {}

  @Post()
  @HttpCode(202)
  async apply(@Body({ schema: applicationSchema }) application: Application): Promise<DriverView> {
    await this.drivers.apply(application);
    return this.show(application.id);
  }

  @Get(':id')
  async show(@Param('id', { schema: driverIdSchema }) id: string): Promise<DriverView> {
    const { status } = await this.drivers.get(id);
    return { id, status, balance: await this.ledger.balance(id) };
  }
}
