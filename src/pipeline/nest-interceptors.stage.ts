import type { NestInterceptor, Type } from '@nestjs/common';
import type { ContextId, ModuleRef } from '@nestjs/core';
import { defer, lastValueFrom, mergeAll, Observable } from 'rxjs';
import type { JobAttempt, ProcessorDefinition, Stage } from '../common/job-attempt.js';
import { JobExecutionContext } from './job-execution-context.js';

const INTERCEPTORS_METADATA = '__interceptors__';

type InterceptorSource = NestInterceptor | Type<NestInterceptor>;

/** `@UseInterceptors` on a processor. Application-wide interceptors are for requests and stay out. */
export async function nestInterceptorsStage({
  type,
  moduleRef,
}: ProcessorDefinition): Promise<Stage | undefined> {
  const sources = declaredInterceptors(type);
  if (sources.length === 0) return undefined;
  const resolvers = await Promise.all(sources.map((source) => resolverOf(source, moduleRef)));

  return async (attempt, next) => {
    const interceptors = await Promise.all(resolvers.map((resolve) => resolve(attempt.contextId)));
    const context = new JobExecutionContext(type, [
      attempt.job,
      attempt.token,
      attempt.fence.signal,
    ]);
    const chain = interceptors.reduceRight(
      (inner, interceptor) =>
        defer(async () => interceptor.intercept(context, { handle: () => inner })).pipe(mergeAll()),
      observe(attempt, next),
    );
    return lastValueFrom(chain, { defaultValue: undefined });
  };
}

/** An interceptor that stops listening, as rxjs's `timeout` does, must not leave the job running. */
function observe(attempt: JobAttempt, next: () => Promise<unknown>): Observable<unknown> {
  attempt.interruptible = true;
  return new Observable((subscriber) => {
    let isRunning = true;
    void next()
      .finally(() => (isRunning = false))
      .then(
        (result) => {
          subscriber.next(result);
          subscriber.complete();
        },
        (error: unknown) => subscriber.error(error),
      );
    return () => {
      if (isRunning) attempt.fence.close(new Error('An interceptor stopped waiting for the job.'));
    };
  });
}

/** The class's, then those of `process` and of each `process` that it overrides, parents first. */
function declaredInterceptors(type: Type<object>): InterceptorSource[] {
  const carriers: object[] = [];
  for (
    let level = type.prototype as object | null;
    level;
    level = Object.getPrototypeOf(level) as object | null
  ) {
    if (Object.hasOwn(level, 'process')) carriers.unshift(Reflect.get(level, 'process') as object);
  }
  const declared = [type, ...carriers].flatMap(
    (carrier) => (Reflect.getMetadata(INTERCEPTORS_METADATA, carrier) ?? []) as InterceptorSource[],
  );
  return [...new Set(declared)];
}

async function resolverOf(
  source: InterceptorSource,
  moduleRef: ModuleRef,
): Promise<(contextId?: ContextId) => Promise<NestInterceptor>> {
  if (typeof source !== 'function') return () => Promise.resolve(source);
  try {
    moduleRef.introspect(source);
  } catch {
    // Nest has not seen it: it stands on an overridden method, or on a factory's or a value's class.
    const created = await moduleRef.create(source);
    return () => Promise.resolve(created);
  }
  return (contextId) =>
    moduleRef
      .resolve(source, contextId, { strict: true })
      .catch(() => moduleRef.resolve(source, contextId, { strict: false }));
}
