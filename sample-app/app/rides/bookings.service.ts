import { randomUUID } from 'node:crypto';
import { Injectable, NotFoundException, UnprocessableEntityException } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { OutboxService, TransactionService } from 'nestjs-job-contracts';
import type { Repository } from 'typeorm';
import { Driver } from '../drivers/driver.entity.js';
import { Booking } from './booking.entity.js';
import { Ride } from './ride.entity.js';
import type { RideJob, RideRequest, RideView } from './ride.schemas.js';

@Injectable()
export class BookingsService {
  constructor(
    @InjectRepository(Booking) private readonly bookings: Repository<Booking>,
    @InjectRepository(Driver) private readonly drivers: Repository<Driver>,
    @InjectRepository(Ride) private readonly rides: Repository<Ride>,
    private readonly transactions: TransactionService,
    private readonly outbox: OutboxService,
  ) {}

  /** Stores the booking and its job together, or neither, and returns the booking's id. */
  book(idempotencyKey: string, request: RideRequest): Promise<string> {
    return this.transactions.run(async () => {
      if (!(await this.drivers.existsBy({ id: request.driverId, status: 'approved' }))) {
        throw new UnprocessableEntityException(`"${request.driverId}" is not an approved driver.`);
      }

      const id = randomUUID();
      const row = { id, idempotencyKey, ...request };
      await this.bookings.createQueryBuilder().insert().values(row).orIgnore().execute();
      const booking = await this.bookings.findOneBy({ idempotencyKey, ...request });
      if (!booking) {
        throw new UnprocessableEntityException('This Idempotency-Key was used for another ride.');
      }

      if (booking.id === id) {
        await this.outbox.add('rides', 'book', { bookingId: id, ...request } satisfies RideJob);
      }
      return booking.id;
    });
  }

  async view(id: string): Promise<RideView> {
    const booking = await this.bookings.findOneBy({ id });
    if (!booking) throw new NotFoundException(`There is no ride ${id}.`);
    const ride = await this.rides.findOneBy({ bookingId: id });
    const { rider, driverId, fare } = booking;
    return { id, rider, driverId, fare, status: statusOf(ride), chargeId: ride?.chargeId ?? null };
  }
}

function statusOf(ride: Ride | null): RideView['status'] {
  if (!ride) return 'requested';
  return ride.chargeId ? 'charged' : 'created';
}
