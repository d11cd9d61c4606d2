// If one of these fails, an upgrade would empty its users' caches or bring back what they purged.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import t from 'tap'
import { createFolder } from '../support/command.js'
import { needsRedis, startRedis } from '../support/redis.js'
import { until } from '../support/waiting.js'
import { LOG_KEYS, runIdOf } from './support/fleet.js'
import { bodyFor, keyvOn, REQUESTS, startProxyAtThatTime } from './support/layouts.js'

const fixture = (name) => readFileSync(new URL(`fixtures/layout-1/${name}`, import.meta.url))

function restoreDisk(t) {
  const path = createFolder(t)
  mkdirSync(join(path, 'larder-1'))
  writeFileSync(join(path, 'larder-1', 'identity'), 'of the fixture')
  writeFileSync(join(path, 'larder-1', 'data.mdb'), gunzipSync(fixture('data.mdb.gz')))
  return { disk: { path } }
}

async function restoreRedis(t) {
  const redis = await startRedis(t)
  for (const command of JSON.parse(fixture('redis.json')))
    await redis.send(...command.map((part) => Buffer.from(part, 'latin1')))
  // Otherwise the log would be void, as after a restart of Redis.
  await redis.send('HSET', `${LOG_KEYS}state`, 'server', await runIdOf(redis), 'began', 0)
  return { redis: { url: redis.url, timeout: '2s' } }
}

const restoreKeyv = () => ({ keyv: keyvOn(new Map(Object.entries(JSON.parse(fixture('keyv.json'))))) })

t.jobs = 2
for (const [name, restore, options] of [
  ['a disk', restoreDisk, {}],
  ['a Redis', restoreRedis, { ...needsRedis }],
  ['a Keyv store', restoreKeyv, {}],
]) {
  t.test(`${name} of version 1 opens with its entries and its purges`, options, async (t) => {
    const settings = await restore(t)
    const first = await startProxyAtThatTime(t, settings)
    for (const request of REQUESTS.kept)
      t.match(await first.get(...request), { hit: true, text: bodyFor(...request) }, request[0])
    for (const [path] of REQUESTS.purged)
      t.match((await first.get(path)).cacheStatus, path === '/softly' ? /fwd=stale/ : /fwd=uri-miss/, path)

    await first.purge({ url: '/varied' })
    await first.close()
    const second = await startProxyAtThatTime(t, settings)
    const hits = await Promise.all(REQUESTS.kept.map(async (request) => (await second.get(...request)).hit))
    t.same(hits, [true, false, false, true], 'and its log goes on')
  })
}

t.test('the indexes of a disk of version 1 find entries by tag, URL and end', async (t) => {
  const { purge, clock, cache } = await startProxyAtThatTime(t, restoreDisk(t))
  t.same([await purge({ tags: ['/kept'] }), await purge({ url: '/varied' })], [1, 2])
  t.equal(cache.usage().disk.entries, 2)
  clock.time += 24 * 60 * 60 * 1000
  await until(() => cache.usage().disk.entries === 0)
  t.equal(cache.usage().disk.bytes, 0)
})
