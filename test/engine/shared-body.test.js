import { createHash } from 'node:crypto'
import { Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { LeftBehind, SharedBody } from '#lib/engine/body/shared-body.js'
import { fuzzing } from '../support/fuzz.js'

const KB = 1024
const READERS = 3
const reader = fc.nat(READERS - 1)
const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ write: fc.constantFrom(1, 20 * KB, 64 * KB, 200 * KB) }) },
  {
    weight: 6,
    arbitrary: fc.record({ read: fc.oneof(fc.constant(0), reader), chunks: fc.integer({ min: 1, max: 9 }) }),
  },
  { weight: 1, arbitrary: fc.record({ leave: reader }) },
)
const script = fc.record({
  largestBody: fc.constantFrom(100 * KB, 400 * KB, 8192 * KB),
  memory: fc.constantFrom(50 * KB, 500 * KB, 16_384 * KB),
  steps: fc.array(step, { maxLength: 40, size: 'max' }),
  breaks: fc.boolean(),
})

function createBudget(largestBody, memory) {
  return {
    largestBody,
    taken: 0,
    reserve(bytes) {
      if (this.taken + bytes > memory) return false
      this.taken += bytes
      return true
    },
    release(bytes) {
      this.taken -= bytes
    },
  }
}

/** Reads only as many chunks as it is allowed, and notes how it ended. */
function createClient(body) {
  const source = body.open()
  const chunks = source[Symbol.asyncIterator]()
  const client = { chunks: [], allowed: 0, end: undefined, reading: false }
  client.leave = () => {
    client.end ??= 'left'
    source.destroy()
  }
  client.read = async (count) => {
    client.allowed += count
    if (client.reading) return
    client.reading = true
    while (client.end === undefined && client.allowed-- > 0) {
      const { value, done, error } = await chunks.next().catch((error) => ({ error }))
      if (value) client.chunks.push(value)
      else client.end ??= done ? 'complete' : error
    }
    Object.assign(client, { reading: false, allowed: 0 })
  }
  return client
}

async function play({ largestBody, memory, steps, breaks }) {
  const budget = createBudget(largestBody, memory)
  const source = new Readable({ read() {} }).on('error', () => {})
  const body = new SharedBody(source, budget, 0)
  const clients = Array.from({ length: READERS }, () => createClient(body))
  const written = []
  for (const { write, read, chunks, leave } of steps) {
    if (write !== undefined) {
      written.push(Buffer.alloc(write, written.length))
      source.push(written.at(-1))
    } else if (read !== undefined) void clients[read].read(chunks)
    else clients[leave].leave()
    await nextTurn()
  }
  await nextTurn()
  if (breaks) source.destroy(new Error('broken'))
  else source.push(null)
  const whole = await body.whole
  if (typeof whole !== 'string') body.release()
  for (const client of clients) {
    void client.read(Number.POSITIVE_INFINITY)
    while (client.end === undefined) await nextTurn()
  }
  return { all: Buffer.concat(written), whole, clients, budget, source }
}

t.test('every reader gets the body, or a true prefix and an error; and the budget comes back', async (t) => {
  const seen = new Set()
  const property = fc.asyncProperty(script, async (script) => {
    const { all, whole, clients, budget, source } = await play(script)
    seen.add(typeof whole === 'string' ? whole : 'kept')
    for (const { chunks, end } of clients) {
      const had = Buffer.concat(chunks)
      seen.add(end instanceof LeftBehind ? 'left behind' : (end.message ?? end))
      if (!had.equals(all.subarray(0, had.length))) return false
      if (end === 'complete' && (script.breaks || had.length !== all.length)) return false
      if (end instanceof Error && !(end instanceof LeftBehind) && !script.breaks) return false
      const digest = createHash('sha256').update(had).digest('hex')
      if (end instanceof LeftBehind && (end.offset !== had.length || end.digest !== digest)) return false
    }
    const sound = typeof whole === 'string' || (whole.equals(all) && all.length <= script.largestBody)
    return sound && budget.taken === 0 && source.destroyed
  })
  await fc.assert(property, fuzzing(300))
  const outcomes = ['broken', 'complete', 'fill-budget', 'incomplete', 'kept', 'left', 'left behind', 'too-large']
  t.same([...seen].sort(), outcomes, 'every outcome was met')
})

t.test('a complete body counts against the budget until its last reader has gone', async (t) => {
  const budget = createBudget(100 * KB, 100 * KB)
  const body = new SharedBody(Readable.from([Buffer.alloc(50 * KB)]), budget, 0)
  const slow = body.open()
  await body.whole
  body.release()
  t.equal(budget.taken, 50 * KB)
  slow.destroy()
  t.equal(budget.taken, 0)
})
