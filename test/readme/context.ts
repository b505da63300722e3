// What the README's examples take for granted: the reader's own application.
import type { ConnectionOptions } from 'bullmq';
import type {
  AdvisoryLockService,
  OutboxService,
  TransactionService,
  WorkflowService,
} from 'nestjs-job-contracts';
import type { Repository } from 'typeorm';

export interface RideRequest {
  requestId: string;
  fare: number;
}

export declare class Ride {
  id: number;
  requestId: string;
  fare: number;
  chargeId: string | null;
}

export declare class PaymentsClient {
  charge(amount: number, idempotencyKey: string): Promise<{ id: string }>;
}

export declare const url: string;
export declare const connection: ConnectionOptions;
export declare const rides: Repository<Ride>;
export declare const payments: PaymentsClient;
export declare const locks: AdvisoryLockService;
export declare const outbox: OutboxService;
export declare const transactions: TransactionService;
export declare const workflow: WorkflowService;
