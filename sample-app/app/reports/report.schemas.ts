import { z } from 'zod';
import { driverIdSchema } from '../drivers/driver.schemas.js';

export const reportRequestSchema = z.strictObject({ driverId: driverIdSchema });

export type ReportRequest = z.infer<typeof reportRequestSchema>;

export interface ReportJob extends ReportRequest {
  to: string;
}
