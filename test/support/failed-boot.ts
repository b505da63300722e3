import type { ModulesContainer } from '@nestjs/core';
import { within } from './waiting.js';

const HOOKS = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'];

/** Nest expects a failed boot to end the process, and closes nothing. Tests go on, so this does. */
export async function closeAfterFailedBoot(modules: ModulesContainer | undefined): Promise<void> {
  const instances = new Set<any>(
    [...(modules?.values() ?? [])].flatMap((module) =>
      [...module.providers.values()].map((provider) => provider.instance),
    ),
  );
  for (const hook of HOOKS) {
    // Some instances were never constructed, so their hooks may throw.
    const calls = [...instances].map(async (instance) => instance?.[hook]?.());
    await within(15_000, `${hook} after a failed boot`, Promise.allSettled(calls));
  }
}
