// Replays one seeded trace through each eviction policy and compares its misses with LRU's.
// Usage: npm run build && node bench/eviction.js
import { policyOfItems } from '../test/store/eviction/items.js'

const KEYS = 100_000
const REQUESTS = 2_000_000
const ZIPF_EXPONENT = 0.9
const ONE_TIME_SHARE = 0.2
const ROOM = KEYS * 0.05
const SEED = 1
const DEFAULT_POLICY = 's3-fifo'
const TARGET = 0.9

/** A 32-bit linear congruential generator: the same numbers in [0, 1) on every machine. */
function seededRandom(seed) {
  let state = seed
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    return state / 2 ** 32
  }
}

function zipfRanks(random) {
  let total = 0
  const cumulative = Float64Array.from({ length: KEYS }, (_, rank) => {
    total += (rank + 1) ** -ZIPF_EXPONENT
    return total
  })
  return () => {
    const point = random() * total
    let low = 0
    let high = KEYS - 1
    while (low < high) {
      const middle = (low + high) >>> 1
      if (cumulative[middle] < point) low = middle + 1
      else high = middle
    }
    return low
  }
}

function makeTrace() {
  const random = seededRandom(SEED)
  const nextRank = zipfRanks(random)
  const pages = Array.from({ length: KEYS }, (_, rank) => `/page/${rank}`)
  return Array.from({ length: REQUESTS }, (_, n) => (random() < ONE_TIME_SHARE ? `/once/${n}` : pages[nextRank()]))
}

function countMisses(name, trace) {
  const policy = policyOfItems(name, { bytes: ROOM * 1024, entries: Infinity })
  const held = new Map()
  let misses = 0
  for (const key of trace) {
    const found = held.get(key)
    if (found) {
      policy.touch(found)
      continue
    }
    misses++
    if (held.size === ROOM) held.delete(policy.evict().key)
    const item = policy.item(key, 1024)
    held.set(key, item)
    policy.add(item)
  }
  return misses
}

const trace = makeTrace()
const misses = Object.fromEntries(['s3-fifo', 'lfu', 'lru', 'fifo'].map((name) => [name, countMisses(name, trace)]))

console.log(`${REQUESTS} requests: Zipf ${ZIPF_EXPONENT} over ${KEYS} keys, ${ONE_TIME_SHARE * 100}% one-time URLs.`)
console.log(`Room for ${ROOM} entries, starting empty.\n`)
console.log('| policy | misses | miss ratio | against LRU |\n| --- | --- | --- | --- |')
for (const [name, count] of Object.entries(misses)) {
  console.log(`| ${name} | ${count} | ${(count / REQUESTS).toFixed(3)} | ${(count / misses.lru).toFixed(3)} |`)
}
const isMet = misses[DEFAULT_POLICY] <= misses.lru * TARGET
console.log(`\nTarget, ${DEFAULT_POLICY} at most ${TARGET} of LRU's misses: ${isMet ? 'met' : 'MISSED'}`)
if (!isMet) process.exitCode = 1
