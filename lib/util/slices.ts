// Runs long work in short slices, so that it does not block requests.
import { setImmediate as nextTurn } from 'node:timers/promises'

const SLICE_MS = 4
const STEPS_BETWEEN_CLOCK_READS = 64

/** Calls `step` until it returns false, and yields every few milliseconds. The first slice runs at once. */
export async function inSlices(step: () => boolean): Promise<void> {
  let sliceEnd = performance.now() + SLICE_MS
  for (let steps = 1; step(); steps++) {
    if (steps % STEPS_BETWEEN_CLOCK_READS !== 0 || performance.now() < sliceEnd) continue
    await nextTurn()
    sliceEnd = performance.now() + SLICE_MS
  }
}
