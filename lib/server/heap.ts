import { PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8'

/** Its two halves, at the most that Node.js 20 and 22 let them grow to. */
const LARGEST_YOUNG_GENERATION = 32 * 1024 * 1024

const wasGiven = (flag: RegExp) => flag.test(`${process.execArgv.join(' ')} ${process.env.NODE_OPTIONS}`)

/** Only for a process that is Larder's own. A limit that was given to Node.js wins. */
export function keepHeapTight(): void {
  // V8 sees a connection's first request live long, and would then make every later one in the old generation.
  setFlagsFromString('--no-allocation-site-pretenuring')
  if (Number.parseInt(process.versions.node, 10) > 22 && !wasGiven(/--max.semi.space.size/)) capYoungGeneration()
}

/** Later releases let it grow four times as large. Its limit can be set only at launch, but its rate of growth at any time. */
function capYoungGeneration(): void {
  let factor: number | undefined
  new PerformanceObserver(() => {
    const size = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space')?.space_size ?? 0
    const wanted = size > LARGEST_YOUNG_GENERATION / 2 ? 1 : 2
    if (wanted !== factor) setFlagsFromString(`--semi-space-growth-factor=${wanted}`)
    factor = wanted
  }).observe({ type: 'gc' })
}
