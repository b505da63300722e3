import type { INestApplication, NestApplicationOptions } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AppModule } from '../app/app.module.js';
import type { Config } from '../app/config.js';
import { DASHBOARD_PATH, QUEUES_PATH } from '../app/dashboards.module.js';
import { LOOPBACK } from './free-port.js';
import { PaymentService } from './payment-service.js';

export interface SampleAppOptions extends Omit<Config, 'paymentsUrl'> {
  /** Default: a free one. */
  port?: number;
  /** With `'api'`, jobs wait for a worker in another process. */
  role?: 'api' | 'both';
  logger?: NestApplicationOptions['logger'];
}

export interface SampleApp {
  readonly url: string;
  readonly dashboardUrl: string;
  readonly queuesUrl: string;
  readonly config: Config;
  readonly nest: INestApplication;
  /** Set `payments.down` to make rides fail. */
  readonly payments: PaymentService;
  close(): Promise<void>;
}

/** Serves the sample app on loopback, together with its stand-in payment service. */
export async function startSampleApp(options: SampleAppOptions): Promise<SampleApp> {
  const { port = 0, role, logger = false, ...servers } = options;
  const payments = await PaymentService.start();
  const config = { ...servers, paymentsUrl: payments.url };
  let nest: INestApplication | undefined;
  const close = (): Promise<void> => Promise.resolve(nest?.close()).finally(() => payments.close());

  try {
    nest = await NestFactory.create(AppModule.forRoot(config, role), {
      logger,
      abortOnError: false,
      forceCloseConnections: true,
    });
    await nest.listen(port, LOOPBACK);
    const url = await nest.getUrl();
    const pages = { dashboardUrl: url + DASHBOARD_PATH, queuesUrl: url + QUEUES_PATH };
    return { url, ...pages, config, nest, payments, close };
  } catch (error) {
    await close();
    throw error;
  }
}
