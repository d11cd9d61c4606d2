import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { Ghosts } from '#lib/store/eviction/ghosts.js'
import { hashOf } from '#lib/store/hash.js'
import { fuzzing } from '../../support/fuzz.js'
import { policyOfItems } from './items.js'

const fuzz = fuzzing(300)

const keys = (prefix, count) => Array.from({ length: count }, (_, n) => `${prefix}${n}`)

function addAll(policy, names) {
  const items = names.map((key) => policy.item(key))
  for (const item of items) policy.add(item)
  return items
}

/** Each policy restated slowly, as a choice among plain records that are kept in the order they were queued. */
const models = {
  fifo: (records) => records[0],
  lru: (records) => records.toSorted((a, b) => a.usedAt - b.usedAt)[0],
  lfu: (records) => records.toSorted((a, b) => a.hits - b.hits || a.usedAt - b.usedAt)[0],
  's3-fifo': (records, capacity, ghosts) => {
    while (records.length > 0) {
      const small = records.filter((record) => !record.isMain)
      const bytes = small.reduce((sum, record) => sum + record.size, 0)
      const hasShare = bytes >= capacity.bytes * 0.1 || small.length >= capacity.entries * 0.1
      const record = hasShare ? small[0] : (records.find(({ isMain }) => isMain) ?? small[0])
      if (record.hits === 0) {
        if (!record.isMain) {
          ghosts.fit(records.length)
          ghosts.add(hashOf(record.item.key))
        }
        return record
      }
      record.hits = record.isMain ? Math.min(record.hits, 3) - 1 : 0
      record.isMain = true
      records.push(...records.splice(records.indexOf(record), 1))
    }
  },
}

const capacities = fc.record({
  bytes: fc.integer({ min: 1, max: 1000 }),
  entries: fc.oneof(fc.constant(Infinity), fc.integer({ min: 1, max: 50 })),
})
const steps = fc.array(
  fc.record({
    action: fc.constantFrom(
      'use',
      'use',
      'use',
      'use',
      'use',
      'evict',
      'evict',
      'resize',
      'remove',
      'late',
      'capacity',
    ),
    key: fc.constantFrom(...keys('/', 12)),
    size: fc.nat(40),
    capacity: capacities,
  }),
  { maxLength: 200, size: 'max' },
)

function compareWithModel(name, firstCapacity, script) {
  let capacity = firstCapacity
  const policy = policyOfItems(name, capacity)
  const ghosts = new Ghosts()
  const records = []
  let gone = policy.item('never added')

  function forget(record) {
    records.splice(records.indexOf(record), 1)
    gone = record.item
    assert.ok(!gone.read('older') && !gone.read('newer'), 'an item that has gone links to no other')
    assert.equal(gone.read('size'), record.size)
  }
  function evict() {
    const expected = models[name](records, capacity, ghosts)
    assert.equal(policy.evict(), expected?.item)
    if (expected) forget(expected)
  }

  for (const [now, { action, key, size, capacity: nextCapacity }] of script.entries()) {
    const record = records.find(({ item }) => item.key === key)
    if (action === 'use' && record) {
      policy.touch(record.item)
      record.hits++
      record.usedAt = now
    } else if (action === 'use') {
      const item = policy.item(key, size)
      policy.add(item)
      records.push({ item, size, hits: 0, usedAt: now, isMain: ghosts.take(hashOf(key)) })
    } else if (action === 'resize' && record) {
      policy.resize(record.item, size)
      record.size = size
    } else if (action === 'remove' && record) {
      policy.remove(record.item)
      forget(record)
    } else if (action === 'late') {
      policy.touch(gone)
      policy.resize(gone, size)
      policy.remove(gone)
    } else if (action === 'capacity') {
      capacity = nextCapacity
      policy.setCapacity(capacity)
    } else if (action === 'evict') evict()
  }
  while (records.length > 0) evict()
  assert.equal(policy.evict(), undefined)
}

for (const name of Object.keys(models)) {
  t.test(`${name} chooses the same victims as its model`, async (t) => {
    const property = fc.property(capacities, steps, (capacity, script) => compareWithModel(name, capacity, script))
    t.doesNotThrow(() => fc.assert(property, fuzz))
  })
}

t.test('lfu stops counting at 255 hits, and then goes by recency', async (t) => {
  const policy = policyOfItems('lfu', { bytes: 100, entries: Infinity })
  const [earlier, later] = addAll(policy, ['earlier', 'later'])
  for (let n = 0; n < 1000; n++) policy.touch(earlier)
  for (let n = 0; n < 255; n++) policy.touch(later)
  t.equal(policy.evict(), earlier)
})

for (const capacity of [
  { bytes: 100, entries: Infinity },
  { bytes: 1e9, entries: 100 },
]) {
  t.test(`s3-fifo keeps what was hit through a scan, in ${capacity.bytes} bytes`, async (t) => {
    const policy = policyOfItems('s3-fifo', capacity)
    for (const item of addAll(policy, keys('/hot/', 80))) policy.touch(item)
    addAll(policy, keys('/cold/', 20))
    const victims = keys('/scan/', 1000).map((key) => {
      const victim = policy.evict()
      policy.add(policy.item(key))
      return victim.key
    })
    t.notOk(victims.some((key) => key.startsWith('/hot/')))
  })
}

t.test('s3-fifo favours a key that it evicted, but not one that was removed', async (t) => {
  const policy = policyOfItems('s3-fifo', { bytes: 10, entries: Infinity })
  const [evicted, removed] = addAll(policy, ['evicted', 'removed'])
  t.equal(policy.evict(), evicted)
  policy.remove(removed)
  addAll(policy, ['evicted', 'removed', 'new'])
  t.strictSame([policy.evict().key, policy.evict().key, policy.evict().key], ['removed', 'new', 'evicted'])
})

t.test('s3-fifo does not go round a cache in which everything was hit', async (t) => {
  const policy = policyOfItems('s3-fifo', { bytes: 50_000, entries: Infinity })
  const items = addAll(policy, keys('/', 50_000))
  for (const item of items) policy.touch(item)
  const before = items.map((item) => item.read('evictionState'))
  t.ok(policy.evict())
  t.equal(items.filter((item, n) => item.read('evictionState') !== before[n]).length, 1025)
})

t.test('ghosts remember recent keys once, and forget old ones', async (t) => {
  const ghosts = new Ghosts()
  ghosts.fit(10_000)
  const added = keys('/page/', 100_000)
  for (const key of added) ghosts.add(hashOf(key))
  const remembered = (names) => names.filter((key) => ghosts.take(hashOf(key))).length
  t.equal(remembered(keys('/other/', 10_000)), 0)
  t.equal(remembered(added.slice(0, 50_000)), 0)
  t.ok(remembered(added.slice(-5000)) > 4800)
  t.equal(remembered(added.slice(-5000)), 0)
})
