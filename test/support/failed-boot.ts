import type { ModulesContainer } from '@nestjs/core';
import { within } from './waiting.js';

const HOOKS = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'];

/** Nest expects a failed boot to end the process, and closes nothing. Tests go on, so this does. */
export async function closeAfterFailedBoot(modules: ModulesContainer | undefined): Promise<void> {
  const providers = [...(modules?.values() ?? [])].flatMap((module) => [
    ...module.providers.values(),
  ]);
  const instances = new Set(providers.map(instanceOf));
  for (const hook of HOOKS) {
    // Some instances were never constructed, so their hooks may throw.
    const calls = [...instances].map(async (instance) => instance?.[hook]?.());
    await within(15_000, `${hook} after a failed boot`, Promise.allSettled(calls));
  }
}

function instanceOf(provider: { instance: unknown }): any {
  try {
    return provider.instance;
  } catch {
    // Early releases of Nest 11 overflow the stack here for a provider whose factory threw.
    return undefined;
  }
}
