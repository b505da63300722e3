import type { Provider } from '@nestjs/common';
import { BreachDispatcher } from './breach-dispatcher.js';
import { ContractResolver } from './contract-resolver.js';
import { ContractStage } from './contract.stage.js';

export const CONTRACT_PROVIDERS: Provider[] = [ContractResolver, BreachDispatcher, ContractStage];
