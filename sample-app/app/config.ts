export interface Config {
  databaseUrl: string;
  /** Without it, BullMQ keeps its queues in Postgres. */
  redisUrl?: string;
  /** Sets the queues apart from others on the same Redis. */
  queuePrefix?: string;
  paymentsUrl: string;
}

export const CONFIG = Symbol('Config');
