import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { z } from 'zod';
import { LOOPBACK } from './free-port.js';

const orderSchema = z.object({ account: z.string(), amount: z.int().positive() });

export interface RecordedPayment extends z.infer<typeof orderSchema> {
  id: string;
  idempotencyKey: string;
  /** How often it was asked for. */
  requests: number;
}

type Answer = [status: number, body: string];

/** Stands in for a payment provider: loopback HTTP, and one payment for each idempotency key. */
export class PaymentService {
  readonly charges: RecordedPayment[] = [];
  readonly transfers: RecordedPayment[] = [];
  /** While set, every payment is answered with 503. `PUT /outage` sets it, `DELETE` clears it. */
  down = false;
  /** Runs after money has moved and before the caller hears of it: the worst time for a crash. */
  beforeAnswer?: () => Promise<void>;

  private readonly server = createServer((request, response) => {
    void this.answer(request)
      .catch((error: unknown): Answer => [400, String(error)])
      .then(([status, body]) => response.writeHead(status).end(body));
  });

  static async start(): Promise<PaymentService> {
    const service = new PaymentService();
    await once(service.server.listen(0, LOOPBACK), 'listening');
    return service;
  }

  get url(): string {
    return `http://${LOOPBACK}:${(this.server.address() as AddressInfo).port}`;
  }

  reset(): void {
    this.charges.length = 0;
    this.transfers.length = 0;
    this.down = false;
  }

  async close(): Promise<void> {
    const closed = once(this.server.close(), 'close');
    this.server.closeAllConnections();
    await closed;
  }

  private async answer(request: IncomingMessage): Promise<Answer> {
    switch (`${request.method} ${request.url}`) {
      case 'POST /charges':
        return this.pay(request, this.charges, 'ch');
      case 'POST /transfers':
        return this.pay(request, this.transfers, 'tr');
      case 'PUT /outage':
      case 'DELETE /outage':
        this.down = request.method === 'PUT';
        return [204, ''];
      default:
        return [404, 'not found'];
    }
  }

  private async pay(
    request: IncomingMessage,
    payments: RecordedPayment[],
    prefix: string,
  ): Promise<Answer> {
    if (this.down) return [503, 'down for maintenance'];
    const idempotencyKey = z.string().min(1).parse(request.headers['idempotency-key']);
    const order = orderSchema.parse(await json(request));

    let payment = payments.find((earlier) => earlier.idempotencyKey === idempotencyKey);
    if (!payment) {
      payment = { ...order, id: `${prefix}_${payments.length + 1}`, idempotencyKey, requests: 0 };
      payments.push(payment);
    }
    payment.requests++;
    await this.beforeAnswer?.();
    return [200, JSON.stringify({ id: payment.id })];
  }
}
