import { z } from 'zod';

export const driverIdSchema = z.string().regex(/^[a-z][a-z0-9-]{0,39}$/);

export const applicationSchema = z.strictObject({
  id: driverIdSchema,
  email: z.email().max(254),
  licence: z.string().regex(/^[\w-]{1,40}$/),
});

export type Application = z.infer<typeof applicationSchema>;

export interface CheckResult {
  passed: boolean;
}
