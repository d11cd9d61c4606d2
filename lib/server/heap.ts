import { setFlagsFromString } from 'node:v8'

/** Only for a process that is Larder's own. A growth limit that was given to Node.js wins. */
export function keepHeapTight(): void {
  // V8 sees a connection's first request live long, and would then make every later one in the old generation.
  setFlagsFromString('--no-allocation-site-pretenuring')
  if (process.execArgv.some((flag) => /^--heap.growing.percent/.test(flag))) return
  // Left alone, the heap grows to four times what is alive, and a cache of small entries is mostly heap.
  setFlagsFromString('--heap-growing-percent=30')
}
