// What entries cost, how soon a full disk is ready, and how long purges take and stall the event loop.
//
//   node --expose-gc bench/storage.js sizes
//   node --expose-gc bench/storage.js memory [entries]
//   node bench/storage.js disk [entries] [folder to keep and fill further]
//   node bench/storage.js fleet REDIS-URL [nodes]
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, statSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { setTimeout as pause } from 'node:timers/promises'
import { Pool } from 'undici'
import { resolveConfig } from '#lib/config/config.js'
import { startServer } from '#lib/server/start.js'
import { Cache } from '#lib/store/cache.js'
import { ownCopy } from '#lib/util/own-copy.js'
import { entryFor, hard, queryFor, tag, url } from '../test/store/support/entries.js'

const BODY = 'x'.repeat(500)
const WEEK = 7 * 24 * 3600 * 1000
const targetOf = (at) => `/section-${at % 10}/products/${at}${at % 100 === 3 ? '.css' : ''}`
const headersOf = (at) => ({
  'Content-Type': 'application/octet-stream',
  'Cache-Control': 'public, max-age=3600',
  ETag: `"version-${at}-abcdef"`,
  'Last-Modified': 'Tue, 14 Nov 2023 22:13:20 GMT',
  'Cache-Tag': `product-${at}, group-${at % 10}`,
})

function entryAt(at, life = WEEK) {
  // Through JSON, so that each string is flat and its own, as those from a socket are.
  const texts = [targetOf(at), Object.entries(headersOf(at)).flat(), [`product-${at}`, `group-${at % 10}`]]
  const [target, originHeaders, tags] = JSON.parse(JSON.stringify(texts))
  const entry = entryFor(target, { life, text: BODY, tags, originHeaders, headers: originHeaders.slice(0, 8) })
  entry.body.identity = ownCopy(entry.body.identity)
  return entry
}

const PURGES = {
  'one URL': hard(url(targetOf(0))),
  'a tag of one': hard(tag('product-10')),
  'a tag of a tenth, soft': { ...hard(tag('group-1')), soft: true, at: Date.now() },
  'a tag of a tenth': hard(tag('group-1')),
  'a prefix of a tenth': hard({ kind: 'prefix', target: '/section-2/' }),
  'a pattern that tries all': hard({ kind: 'pattern', pattern: '/*.css' }),
  'all the rest': hard({ kind: 'all' }),
}

async function openCache(settings) {
  const { caches } = resolveConfig({ origin: 'http://127.0.0.1:1', caches: { default: settings } })
  const host = { now: Date.now, workers: 1, onDrop() {}, onProblem: console.error, onRecovery() {} }
  const cache = new Cache('default', caches.default, host)
  await cache.ready()
  return cache
}

async function report(name, work) {
  const delays = monitorEventLoopDelay({ resolution: 1 })
  delays.enable()
  await pause(5)
  const start = performance.now()
  const result = await work()
  const took = performance.now() - start
  await pause(5)
  delays.disable()
  const stall = (delays.max / 1e6).toFixed(0).padStart(5)
  console.log(`${name.padEnd(26)}${took.toFixed(1).padStart(9)} ms   longest stall${stall} ms   ${result ?? ''}`)
}

async function timePurges(cache) {
  for (const [name, purge] of Object.entries(PURGES)) {
    await report(name, async () => {
      const { purged, failures } = await cache.purge(purge)
      return `${purged} purged ${failures}`
    })
  }
}

async function memoryInUse() {
  for (let round = 0; round < 2; round++) await pause(50, globalThis.gc())
  const { heapUsed, arrayBuffers, rss } = process.memoryUsage()
  return { live: heapUsed + arrayBuffers, rss }
}

async function reportSize(name, cache, fill) {
  const [before, held] = [await memoryInUse(), cache.usage().memory]
  await fill()
  const [after, { bytes, entries }] = [await memoryInUse(), cache.usage().memory]
  const each = (total) => Math.round(total / (entries - held.entries))
  const figures = `${each(bytes - held.bytes)} counted, ${each(after.live - before.live)} in heap and buffers`
  console.log(`${name}: bytes an entry: ${figures}, ${each(after.rss - before.rss)} resident`)
}

/** Sends `count` requests, 16 at a time. */
async function send(pool, count, requestFor) {
  let next = 0
  const client = async () => {
    while (next < count) await (await pool.request(requestFor(next++))).body.dump()
  }
  await Promise.all(Array.from({ length: 16 }, client))
}

const BENCHMARKS = {
  /** Entries of several shapes, made by the proxy itself, against what it counts for them. */
  async sizes() {
    const many = (count, make) => Array.from({ length: count }, (_, at) => make(at))
    const shapes = {
      bare: () => ({ 'Cache-Control': 'max-age=3600' }),
      usual: headersOf,
      headers: (at) => ({
        ...headersOf(at),
        ...Object.fromEntries(many(20, (n) => [`X-Header-${n}`, `value ${n} of ${at}`])),
      }),
      tags: (at) => ({ ...headersOf(at), 'Cache-Tag': many(20, (n) => `tag-${n}-of-${at}`).join() }),
    }
    const origin = createServer((request, response) => {
      const [, shape, , , at] = request.url.split('/')
      response.writeHead(200, shapes[shape](Number.parseInt(at, 10))).end(BODY)
    })
    await once(origin.listen(0, '127.0.0.1'), 'listening')
    const settings = {
      listen: '127.0.0.1:0',
      admin: false,
      log: { level: 'silent' },
      caches: { default: { memory: '4GB' } },
    }
    const server = await startServer(resolveConfig({ ...settings, origin: `127.0.0.1:${origin.address().port}` }))
    const pool = new Pool(server.url)
    const fill = (shape, from) =>
      send(pool, 10_000, (at) => ({ method: 'GET', path: `/${shape}${targetOf(from + at)}` }))
    await fill('usual', 10_000)
    const cache = server.core.engine.caches.get('default')
    for (const shape of Object.keys(shapes)) await reportSize(shape, cache, () => fill(shape, 0))
    await Promise.all([pool.close(), server.close()])
    origin.close()
  },

  async memory(entries = 100_000) {
    const cache = await openCache({ memory: '16GB' })
    async function fill(count, life) {
      for (let at = 0; at < count; at++) {
        cache.memory.put(entryAt(at, life), Date.now())
        if (at % 100 === 0) await new Promise(setImmediate)
      }
    }
    await reportSize(`${entries} entries`, cache, () => report('fill', () => fill(entries)))
    await timePurges(cache)
    await fill(entries / 10, 1000)
    await report('a sweep of a tenth', () => cache.memory.sweep(Date.now() + 1000))
  },

  async disk(entries = 100_000, kept = undefined) {
    const disk = { path: kept ?? mkdtempSync(join(tmpdir(), 'larder-bench-')), size: '64GB' }
    let cache = await openCache({ disk })
    const held = cache.usage().disk.entries
    await report(`fill from ${held}`, async () => {
      for (let from = held; from < entries; from += 2000) {
        const count = Math.min(2000, entries - from)
        await Promise.all(Array.from({ length: count }, (_, at) => cache.backing.write(entryAt(from + at))))
        if (cache.usage().disk.errors > 0) throw new Error(`The disk fell behind after ${from} entries.`)
      }
    })
    const file = statSync(join(disk.path, 'larder-1', 'data.mdb')).size
    console.log(
      `bytes an entry: ${Math.round(cache.usage().disk.bytes / entries)} counted, ${Math.round(file / entries)} in the file`,
    )
    await cache.close()
    const read = (at) => cache.backing.read(queryFor(targetOf(at % entries)), () => true)
    await report('start-up and first hit', async () => {
      cache = await openCache({ disk })
      return (await read(5)).tier
    })
    await report('1,000 reads in turn', async () => {
      for (let at = 0; at < 1000; at++) await read(at * 97)
    })
    await report('1,000 invalidations at once', async () => {
      await Promise.all(Array.from({ length: 1000 }, (_, at) => cache.purge(hard(url(`/written/${at}`)))))
    })
    await timePurges(cache)
    await cache.close()
    if (kept === undefined) rmSync(disk.path, { recursive: true })
  },

  async fleet(address, nodes = 8) {
    const redis = { url: address, namespace: 'larder-bench' }
    const others = Array.from({ length: nodes - 1 }, () => fork(new URL(import.meta.url), ['node', address]))
    await Promise.all(others.map((child) => once(child, 'message')))
    const cache = await openCache({ redis })
    const purge = async (at) => (await cache.purge(hard(url(`/${at}`)))).failures.length
    await purge('first')
    const failed = (counts) => `${counts.filter(Boolean).length} failed`
    await report('100 purges in turn', async () => {
      const counts = []
      for (let at = 0; at < 100; at++) counts.push(await purge(at))
      return failed(counts)
    })
    await report('5,000 purges at once', async () =>
      failed(await Promise.all(Array.from({ length: 5000 }, (_, at) => purge(at)))),
    )
    for (const child of others) child.disconnect()
    await cache.close()
  },

  /** One of the other nodes of `fleet`. */
  async node(address) {
    const cache = await openCache({ redis: { url: address, namespace: 'larder-bench' } })
    process.once('disconnect', () => cache.close()).send('ready')
  },
}

const [name, ...values] = process.argv.slice(2)
if (!Object.hasOwn(BENCHMARKS, name)) throw new Error('Name a benchmark: sizes, memory, disk or fleet.')
await BENCHMARKS[name](...values.map((value) => (/^\d+$/.test(value) ? Number(value) : value)))
