import { Module, StandardSchemaValidationPipe } from '@nestjs/common';
import { APP_PIPE } from '@nestjs/core';
import { DriversController } from './drivers/drivers.controller.js';
import { DriversService } from './drivers/drivers.service.js';
import { LedgerService } from './payouts/ledger.service.js';
import { PayoutsController } from './payouts/payouts.controller.js';
import { ReportsController } from './reports/reports.controller.js';
import { BookingsService } from './rides/bookings.service.js';
import { RidesController } from './rides/rides.controller.js';

@Module({
  controllers: [DriversController, PayoutsController, ReportsController, RidesController],
  providers: [
    { provide: APP_PIPE, useValue: new StandardSchemaValidationPipe() },
    BookingsService,
    DriversService,
    LedgerService,
  ],
})
export class ApiModule {}
