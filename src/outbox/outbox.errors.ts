/** A job was not staged, because its queue, data or options could never be delivered. */
export class JobRefusedError extends Error {
  override readonly name = 'JobRefusedError';
}
