import { DEFAULT_TIMEOUT_MS, eventually, within } from './waiting.js';

export interface Gate {
  /** Stops the caller until the gate is open. */
  wait(): Promise<void>;
  /** Resolves once `count` callers have come to `wait()`. */
  reached(count?: number): Promise<void>;
  open(): void;
  readonly isOpen: boolean;
  readonly arrivals: number;
}

const blocking = new Set<() => void>();

/** Orders a race: the code under test waits at the gate until the test opens it. */
export function gate(): Gate {
  let release = () => {};
  const opened = new Promise<void>((resolve) => (release = resolve));
  const self = {
    isOpen: false,
    arrivals: 0,
    wait() {
      self.arrivals++;
      if (!self.isOpen) blocking.add(self.open);
      return within(2 * DEFAULT_TIMEOUT_MS, 'a gate to open', opened);
    },
    async reached(count = 1) {
      await eventually(() => self.arrivals >= count, { interval: 2 });
    },
    open: () => {
      self.isOpen = true;
      blocking.delete(self.open);
      release();
    },
  };
  return self;
}

/** A job left at a gate by a failed test would keep its application from closing. */
export function openAllGates(): void {
  for (const open of blocking) open();
}
