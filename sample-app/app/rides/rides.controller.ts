import { Body, Controller, Get, HttpCode, Param, ParseUUIDPipe, Post } from '@nestjs/common';
import { IdempotencyKey } from '../idempotency-key.decorator.js';
import { BookingsService } from './bookings.service.js';
import { type RideRequest, rideRequestSchema, type RideView } from './ride.schemas.js';

@Controller('rides')
export class RidesController {
  constructor(private readonly bookings: BookingsService) {}

  @Post()
  @HttpCode(202)
  async book(
    @IdempotencyKey() key: string,
    @Body({ schema: rideRequestSchema }) request: RideRequest,
  ): Promise<RideView> {
    return this.bookings.view(await this.bookings.book(key, request));
  }

  @Get(':id')
  show(@Param('id', ParseUUIDPipe) id: string): Promise<RideView> {
    return this.bookings.view(id);
  }
}
