import { setFlagsFromString } from 'node:v8'

/**
 * Left alone, V8 lets its heap grow to four times what is alive before it collects, and a cache of small entries is
 * mostly heap. Only for a process that is Larder's own. A flag that was given to Node.js wins.
 */
export function keepHeapTight(): void {
  if (process.execArgv.some((flag) => /^--heap.growing.percent/.test(flag))) return
  setFlagsFromString('--heap-growing-percent=30')
}
