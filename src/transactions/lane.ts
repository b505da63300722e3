/** Runs tasks one at a time, in order: pg must not be sent a statement while another runs. */
export class Lane {
  private tail: Promise<void> = Promise.resolve();
  private length = 0;
  private readonly leave = (): void => void this.length--;

  get isIdle(): boolean {
    return this.length === 0;
  }

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.length++ === 0 ? task() : this.tail.then(task);
    this.tail = result.then(this.leave, this.leave);
    return result;
  }
}
