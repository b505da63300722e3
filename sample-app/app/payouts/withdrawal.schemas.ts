import { z } from 'zod';
import { driverIdSchema } from '../drivers/driver.schemas.js';
import { centsSchema } from '../money.js';

export const withdrawalSchema = z.strictObject({ driverId: driverIdSchema, amount: centsSchema });

export type Withdrawal = z.infer<typeof withdrawalSchema>;
