import { jest } from '@jest/globals';
import { Lane, waitForNested } from '../../../src/support/lane.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

it.each([0, 1, 29_000])(
  'gives up on a nested transaction about 30 s after its last statement, sent at %i ms',
  async (at) => {
    const lane = new Lane();
    let error: unknown;
    waitForNested(lane, new Promise(() => {})).catch((thrown) => (error = thrown));
    await jest.advanceTimersByTimeAsync(at);
    await lane.run(async () => {});

    await jest.advanceTimersByTimeAsync(29_999);
    expect(error).toBeUndefined();
    await jest.advanceTimersByTimeAsync(1001);
    expect(String(error)).toContain('waited 30 s');
  },
);
