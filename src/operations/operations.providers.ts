import type { Provider } from '@nestjs/common';

export const OPERATIONS_PROVIDERS: Provider[] = [];
export const OPERATIONS_EXPORTS: Provider[] = [];
