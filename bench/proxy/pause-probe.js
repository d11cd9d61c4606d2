// bench/pauses.js preloads this into the command. Each message on descriptor 3 is answered with the figures since the last.
import { Socket } from 'node:net'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { setTimeout as pause } from 'node:timers/promises'

const delays = monitorEventLoopDelay({ resolution: 1 })
delays.enable()

const pipe = new Socket({ fd: 3 }).unref()
pipe.on('data', async () => {
  // A pause is recorded only at the monitor's next tick.
  await pause(10)
  const figures = { version: process.version, longest: delays.max / 1e6, ...process.memoryUsage() }
  delays.reset()
  // The monitor skips the first interval after a reset, so that must pass before the work starts.
  await pause(10)
  pipe.write(`${JSON.stringify(figures)}\n`)
})
