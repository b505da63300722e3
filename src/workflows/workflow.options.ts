import { checkInteger, checkKeys } from '../common/option-checks.js';

/** The module's option `workflows`. */
export interface WorkflowOptions {
  /** The most bytes that one stored result may take. Default 8 MiB. */
  maxResultBytes?: number;
}

export function maxResultBytesOf(options: WorkflowOptions = {}): number {
  checkKeys('The option workflows', options, ['maxResultBytes']);
  const { maxResultBytes = 8 * 2 ** 20 } = options;
  return checkInteger('The option workflows.maxResultBytes', maxResultBytes, 1, 2 ** 28);
}
