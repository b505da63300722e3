import { z } from 'zod';

export const centsSchema = z.int().min(1).max(1_000_000);

export function dollars(cents: number): string {
  return (cents / 100).toLocaleString('en-US', { style: 'currency', currency: 'USD' });
}
