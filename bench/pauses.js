// The longest pause of the built command's event loop while it is filled with 1KB entries over HTTP. Linux only.
//
//     node bench/pauses.js [--entries 1000000] [--node PATH]
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { parseArgs } from 'node:util'
import { fill, writeRequests } from './proxy/load.js'
import { checkStored, peakMemory } from './proxy/measure.js'
import { requireTools, withOrigin } from './proxy/servers.js'
import { WORKLOADS } from './proxy/workloads.js'

const PROBE = new URL('proxy/pause-probe.js', import.meta.url).href
const MB = 2 ** 20
/** This is well above what an entry counts for, so that none is evicted. */
const BUDGET_PER_ENTRY = 8192

const { values: flags } = parseArgs({
  options: { entries: { type: 'string', default: '1000000' }, node: { type: 'string', default: process.execPath } },
})
const count = Number(flags.entries)
const whole = (number) => Math.round(number).toLocaleString('en')

async function measurePauses({ folder, origin, start }) {
  writeRequests(folder, WORKLOADS.miss)
  const server = await start('larder', {
    node: [flags.node, '--import', PROBE],
    memory: 256 * MB + count * BUDGET_PER_ENTRY,
    pipe: true,
    // V8 collects on several threads, and one core for all of them would lengthen the pauses.
    pinned: false,
  })
  const answers = createInterface({ input: server.pipe })
  async function readProbe() {
    server.pipe.write('\n')
    const [line] = await once(answers, 'line', { signal: server.ended })
    return JSON.parse(line)
  }

  // The first reading covers the start-up, and is dropped.
  await readProbe()
  const began = performance.now()
  await fill(server, folder, { to: count })
  const seconds = (performance.now() - began) / 1000
  const { version, longest, rss, heapUsed } = await readProbe()
  await checkStored(server, WORKLOADS.miss, { origin, count })

  console.log(`Node.js ${version}, ${whole(count)} entries of 1KB in ${whole(seconds)} seconds`)
  console.log(`longest pause    ${whole(longest)} ms`)
  console.log(`resident memory  ${whole(rss / MB)}MB, and ${whole(peakMemory(server) / MB)}MB at its peak`)
  console.log(`heap in use      ${whole(heapUsed / MB)}MB`)
}

try {
  if (!Number.isInteger(count) || count < 1) throw new Error('Give --entries as a whole number above zero.')
  requireTools(['nginx', 'wrk', 'taskset'])
  await withOrigin(measurePauses)
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
}
