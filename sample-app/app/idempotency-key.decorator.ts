import { BadRequestException, createParamDecorator, type ExecutionContext } from '@nestjs/common';
import type { Request } from 'express';

/** The request's `Idempotency-Key` header, with which a client can safely send it again. */
export const IdempotencyKey = createParamDecorator((_: unknown, context: ExecutionContext) => {
  const key = context.switchToHttp().getRequest<Request>().header('Idempotency-Key');
  if (key && /^[\w-]{1,100}$/.test(key)) return key;
  throw new BadRequestException(
    'Send an Idempotency-Key header of 1 to 100 letters, digits, "-" or "_".',
  );
});
