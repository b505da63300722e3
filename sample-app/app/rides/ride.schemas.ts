import { z } from 'zod';
import { driverIdSchema } from '../drivers/driver.schemas.js';
import { centsSchema } from '../money.js';

export const rideRequestSchema = z.strictObject({
  rider: z.email().max(254),
  driverId: driverIdSchema,
  fare: centsSchema,
});

export const rideJobSchema = rideRequestSchema.extend({ bookingId: z.uuid() });

export type RideRequest = z.infer<typeof rideRequestSchema>;
export type RideJob = z.infer<typeof rideJobSchema>;

export interface RideView extends RideRequest {
  id: string;
  status: 'requested' | 'created' | 'charged';
  chargeId: string | null;
}
