import t from 'tap'
import { allowance, MB, startLab } from '../../bench/memory/lab.js'
import { measure, WORKLOADS } from '../../bench/memory/workloads.js'
import { needsProc } from '../support/processes.js'
import { until } from '../support/waiting.js'

// Quick versions of bench/memory.js. A leak of heap ends the command, and any other shows in its resident memory.
const budget = 32 * MB
const env = { NODE_OPTIONS: '--max-old-space-size=96' }
/** Each is more than the command could keep and stay under its caps. */
const VOLUMES = {
  'entries-1KB': 48 * MB,
  'entries-100KB': 320 * MB,
  'entries-8MB-chunked': 320 * MB,
  'unread-hits': 800 * MB,
  'unread-misses': 400 * MB,
  'unread-evicted': 400 * MB,
  'endless-bodies': 400 * MB,
  'gzip-bombs': 200 * MB,
  'idle-connections': 0,
  urls: 200 * MB,
  tags: 200 * MB,
}

for (const [name, volume] of Object.entries(VOLUMES)) {
  t.test(`memory is bounded: ${name}`, needsProc, async (t) => {
    const lab = await startLab(t, { budget, env })
    const { peak } = await measure(lab, WORKLOADS[name], volume)
    t.ok(peak < allowance(budget), `the peak was ${Math.round(peak / MB)}MB`)
    t.ok((await lab.held()).bytes <= budget)
  })
}

t.test('large bodies are stored again once the clients that held evicted ones have gone', needsProc, async (t) => {
  const lab = await startLab(t, { budget, env })
  let urls = 0
  async function isStored(size) {
    const before = await lab.held()
    await lab.get(`/bytes/${size}/new-${urls++}`)
    const after = await lab.held()
    return after.entries + after.evictions > before.entries + before.evictions
  }
  await measure(lab, WORKLOADS['unread-evicted'], 3 * budget)
  t.notOk(await isStored(MB), 'meanwhile they stream through')
  t.ok(await isStored(200_000), 'and small ones are stored')
  lab.hangUp()
  await t.resolves(until(() => isStored(MB)))
})
