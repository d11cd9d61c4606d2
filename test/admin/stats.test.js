import { spawnSync } from 'node:child_process'
import t from 'tap'
import { createFolder, startCommand } from '../support/command.js'
import { startOrigin } from '../support/origin.js'
import { until } from '../support/waiting.js'
import { adminScenario, apiOf, twoWorkers } from './support.js'

const hasPromtool = spawnSync('promtool', ['--version']).status === 0
const needsPromtool = {
  skip: hasPromtool || process.env.LARDER_REQUIRE_SERVICES === '1' ? false : 'promtool is not installed',
}

async function withTraffic(t) {
  const parts = await adminScenario(t, {
    caches: { tiny: { maxEntries: 1 } },
    rules: [
      { path: '/account/*', bypass: true },
      { path: '/say/"hi"/*', cache: 'tiny' },
    ],
  })
  const { get, origin, clock } = parts
  origin.answers({ body: '0123456789' })
  for (const path of ['/a?secret', '/a?secret', '/a?secret', '/account/me', '/say/%22hi%22/1', '/say/%22hi%22/2'])
    await get(path)
  clock.advance('61s')
  await origin.stop()
  await get('/a?secret')
  return parts
}

t.test('stats give totals, and then the same by rule, cache and tier', async (t) => {
  const { api, server } = await withTraffic(t)
  const stats = await api.stats()
  t.has(stats, { requests: 7, hits: 2, misses: 5, hitRatio: 2 / 7, stale: 1, bytesSaved: 30, entries: 2, evictions: 1 })
  t.has(stats, { originResponses: 4, originErrors: 1, uptime: 61, workers: 1, publicUrl: server.url })
  t.same(stats.missesByReason, { 'uri-miss': 3, rule: 1, 'stale-if-error': 1 })
  t.equal(
    stats.originLatency.reduce((sum, { count }) => sum + count, 0),
    4,
  )
  t.same(
    stats.rules.map(({ name, cache, hits, misses }) => [name, cache, hits, misses]),
    [
      ['defaults', 'default', 2, 2],
      ['/say/"hi"/*', 'tiny', 0, 2],
      ['/account/*', 'default', 0, 1],
    ],
  )
  t.has(stats.caches, [
    { name: 'default', requests: 5, tiers: [{ name: 'memory', hits: 2, entries: 1, maxBytes: 256 * 1024 ** 2 }] },
    { name: 'tiny', requests: 2, tiers: [{ name: 'memory', entries: 1, evictions: 1, available: true }] },
  ])
})

t.test('metrics say the same, with no URL in a label', async (t) => {
  const { admin } = await withTraffic(t)
  const { text, headers } = await admin.get('/metrics')
  t.match(headers['content-type'], /^text\/plain; version=0.0.4/)
  const lines = text.split('\n')
  for (const line of [
    'larder_hits_total{rule="defaults",cache="default",tier="memory"} 2',
    'larder_misses_total{rule="/account/*",cache="default",reason="rule"} 1',
    'larder_misses_total{rule="/say/\\"hi\\"/*",cache="tiny",reason="uri-miss"} 2',
    'larder_stale_responses_total{rule="defaults",cache="default"} 1',
    'larder_saved_bytes_total{rule="defaults",cache="default"} 30',
    'larder_origin_errors_total{rule="defaults",cache="default"} 1',
    'larder_origin_latency_seconds_bucket{rule="defaults",cache="default",le="+Inf"} 1',
    'larder_origin_latency_seconds_count{rule="defaults",cache="default"} 1',
    'larder_tier_evictions_total{cache="tiny",tier="memory"} 1',
    'larder_tier_available{cache="default",tier="memory"} 1',
    'larder_workers 1',
  ])
    t.ok(lines.includes(line), line)
  t.notMatch(text, /secret|shop\.test/)
})

t.test('metrics pass promtool, before and after traffic', needsPromtool, async (t) => {
  for (const { admin } of [await adminScenario(t), await withTraffic(t)]) {
    const input = (await admin.get('/metrics')).text
    const { status, stdout, stderr, error } = spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' })
    t.error(error)
    t.same([status, stdout + stderr], [0, ''])
  }
})

t.test('figures are summed over workers', async (t) => {
  const { first, second, apis } = await twoWorkers(t)
  for (const { get } of [first, first, second, second, second]) await get('/a')
  for (const api of apis)
    t.has(await api.stats(), { workers: 2, hits: 3, misses: 2, entries: 2, rules: [{ requests: 5 }] })
})

t.test('real workers count their shared disk once', async (t) => {
  const origin = await startOrigin(t)
  const disk = { path: createFolder(t), size: '64MB' }
  const { get, admin, url } = await startCommand(t, {
    origin: origin.url,
    workers: 2,
    caches: { default: { memory: '32MB', disk } },
  })
  const api = apiOf(admin)
  for (let n = 0; n < 6; n++) await get(`/${n}`, { connection: 'close' })
  await until(async () => (await api.stats()).caches[0].tiers[1].entries >= 6)
  const stats = await api.stats()
  t.has(stats, { workers: 2, misses: 6, publicUrl: url })
  t.has(stats.caches[0].tiers, [
    { name: 'memory', entries: 6, maxBytes: 32 * 1024 ** 2 },
    { name: 'disk', entries: 6, maxBytes: 64 * 1024 ** 2 },
  ])
  const listed = await api.allEntries({ limit: 2 })
  t.equal(listed.length, 6)

  t.has(await api.warm('/warmed'), { stored: 1 })
  t.equal(new Set((await api.entries({ prefix: '/warmed' })).entries.map(({ worker }) => worker)).size, 2)
  t.has(await api.explain('/3'), { verdict: 'hit', recentMisses: [{ reason: 'uri-miss' }] })
})
