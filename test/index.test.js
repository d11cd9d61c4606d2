import { execFile } from 'node:child_process'
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import express from 'express'
import { createLarder, LarderError, startProxy } from 'larder-proxy'
import t from 'tap'
import { openLarder, serve } from './support/app.js'
import { createClient } from './support/client.js'
import { startOrigin } from './support/origin.js'
import { needsRedis, startRedis } from './support/redis.js'
import { until } from './support/waiting.js'

const ROOT = fileURLToPath(new URL('..', import.meta.url))
const run = promisify(execFile)

function open(t, config) {
  const larder = createLarder(config)
  t.teardown(() => larder.close())
  return larder
}

await t.test('mistakes are refused by name', async (t) => {
  const larder = open(t)
  t.throws(() => createLarder({ rules: [{ tll: 5 }] }), { name: 'LarderError', code: 'config', message: /tll.*ttl/s })
  t.throws(() => larder.middleware({ ttl: 'soon' }), { code: 'config', message: /rule\.ttl/ })
  t.throws(() => larder.middleware('5 minutes'), { code: 'config' })
  t.throws(() => larder.middleware({ origin: 'localhost:1' }), { code: 'config', message: /next handler/ })
  t.throws(() => larder.middleware({ rawHeaders: [] }), { code: 'usage', message: /larder\.middleware\(\)/ })
  t.throws(() => larder.wrap({}), { code: 'usage' })
  t.throws(() => larder.proxy(), { code: 'config', message: /origin/ })
  t.throws(() => larder.admin(), { code: 'config', message: /admin\.token/ })
  t.throws(() => larder.on('hits', () => {}), { code: 'usage', message: /hit, miss/ })
  t.throws(() => larder.on('hit'), { code: 'usage', message: /function/ })
  await t.rejects(larder.purge({}), LarderError)
  await t.rejects(startProxy({}), { code: 'config', message: /origin/ })
})

await t.test("each form of Play's Cached can be written", async (t) => {
  const { larder, clock, errors } = openLarder(t)
  let runs = 0
  const action = (req, res) =>
    res
      .status(Number(req.query.status ?? 200))
      .set('X-Ttl', '30')
      .send(`${++runs}`)
  const app = express()
  app.get('/fixed/:any', larder.middleware({ key: () => 'home', ttl: 'forever' }), action)
  app.get('/computed', larder.middleware({ key: ({ headers }) => headers['x-group'], ttl: 'forever' }), action)
  app.get('/everything', larder.middleware({ ttl: { default: 'forever' } }), action)
  app.get('/status', larder.middleware({ ttl: { 404: '5m', default: 0 } }), action)
  const rule = { ttl: ({ headers }) => headers['x-ttl'], tags: ({ status }) => [`s${status}`] }
  app.get('/duration', larder.middleware({ ...rule, bypass: ({ url }) => url.includes('preview') }), action)
  const { get } = await serve(t, app)
  const secondHits = async (first, second = first) => (await get(first)) && (await get(second)).hit

  t.ok(await secondHits('/fixed/a', '/fixed/b'))
  t.ok(await secondHits('/everything?status=500'))
  t.same([await secondHits('/status?status=404'), await secondHits('/status')], [true, false])
  t.same([await secondHits('/duration'), await secondHits('/duration?preview')], [true, false])
  await get('/computed?a', { 'x-group': 'a' })
  t.ok((await get('/computed?b', { 'x-group': 'a' })).hit)
  t.notOk((await get('/computed', { 'x-group': 'b' })).hit)
  clock.advance('31s')
  t.same([(await get('/duration')).hit, (await get('/fixed/c')).hit], [false, true])
  t.same(await larder.purge({ tags: ['s200'] }), { purged: 1 })
  await larder.purge({ url: '/fixed/never-asked' })
  t.notOk((await get('/fixed/a')).hit)
  t.match(await get('/computed'), { status: 200, detail: 'rule-error' })
  t.match(errors, [{ message: /must return a string/ }])
})

await t.test('events are small plain objects with no credentials', async (t) => {
  const defaults = { ttl: '1m', staleIfError: 0, keyHeaders: ['authorization'], cookies: { key: ['id'] } }
  const { larder, clock, engine } = openLarder(t, { defaults, caches: { default: { maxEntries: 1, eviction: 'lru' } } })
  const told = {}
  for (const name of ['hit', 'miss', 'store', 'expire', 'evict', 'purge']) {
    larder.on(name, (event) => Object.assign(told, { [name]: told[name] ?? event }))
  }
  const { get } = await serve(
    t,
    larder.wrap((_req, res) => res.end('page')),
  )
  const credentials = { authorization: 'secret', cookie: 'id=secret' }
  for (const path of ['/a', '/a', '/b']) await get(path, credentials)
  clock.advance('100d')
  await engine.sweep()
  await larder.purge({ all: true })
  const entry = { host: 'shop.test', url: '/a', status: 200, cache: 'default', bytes: 4 }
  const request = { method: 'GET', host: 'shop.test', url: '/a', status: 200, rule: 'defaults', cache: 'default' }
  t.strictSame(told, {
    store: entry,
    miss: { ...request, reason: 'uri-miss' },
    hit: { ...request, ttl: 60, tier: 'memory' },
    evict: entry,
    expire: { ...entry, url: '/b' },
    purge: { request: { all: true }, purged: 0, complete: true },
  })
})

await t.test('a failing listener or function breaks no request, with or without an error listener', async (t) => {
  const fail = () => {
    throw new Error('failed')
  }
  const larder = open(t, { defaults: { ttl: fail } })
  larder.on('miss', async () => fail()).on('miss', fail)
  const { get } = await serve(
    t,
    larder.wrap((_req, res) => res.end('page')),
  )
  t.match(await get('/a'), { text: 'page', detail: 'rule-error' })
  let errors = 0
  larder.on('error', async () => fail(errors++))
  t.equal((await get('/a')).text, 'page')
  t.equal(errors, 3)
})

await t.test('a listener is added once, is called though an earlier one throws, and can be removed', async (t) => {
  const { on, off, purge } = open(t)
  let heard = 0
  const listener = () => heard++
  on('purge', (event) => event.no.such)
  on('purge', listener).on('purge', listener)
  await purge({ all: true })
  off('purge', listener)
  await purge({ all: true })
  t.equal(heard, 1)
})

await t.test('startProxy() serves, purges and closes', async (t) => {
  const origin = await startOrigin(t)
  const config = {
    origin: origin.url,
    listen: '127.0.0.1:0',
    admin: { listen: '127.0.0.1:0' },
    log: { level: 'silent' },
  }
  const { url, adminUrl, larder, close } = await startProxy(config)
  t.teardown(close)
  const hits = []
  larder.on('hit', (event) => hits.push(event.url))
  const { get } = createClient(t, url)
  t.same([(await get('/a')).stored, (await get('/a')).hit, hits], [true, true, ['/a']])
  t.equal(JSON.parse((await createClient(t, adminUrl).get('/stats')).text).hits, 1)
  t.same(await larder.purge({ url: '/a' }), { purged: 1 })
  await close()
  await t.rejects(get('/a'))
})

await t.test('proxy() takes PURGE, and answers at once when a parser has taken the body', async (t) => {
  const origin = await startOrigin(t)
  const larder = open(t, { origin: origin.url, admin: { token: 'secret' } })
  const { get, post, send } = await serve(t, express().use(express.json(), larder.proxy()))
  await get('/a')
  t.match(await send('PURGE', '/a', { authorization: 'Bearer secret' }), { status: 200, text: /"purged": ?1/ })
  t.match(await post('/a', { 'content-type': 'application/json' }, '{}'), { status: 500, text: /body parser/ })
})

await t.test('proxy() keeps every cookie behind a hook', async (t) => {
  const origin = await startOrigin(t)
  origin.answers({ headers: { 'set-cookie': ['a=1', 'b=2'] } })
  const proxy = open(t, { origin: origin.url }).proxy()
  const { get } = await serve(t, (req, res) => {
    const { writeHead } = res
    res.writeHead = (...args) => writeHead.apply(res.setHeader('X-Late', '1'), args)
    proxy(req, res)
  })
  t.has((await get('/a')).headers, { 'set-cookie': ['a=1', 'b=2'], 'x-late': '1' })
})

async function startNode(t, cache, name) {
  const larder = open(t, { caches: { default: cache } })
  const app = express().get('/a', larder.middleware({ ttl: '1h', tags: ['a'] }), (_req, res) => res.send(name))
  // A request does not wait long for a tier that is still opening. A purge succeeds only once it is open.
  await until(() => larder.purge({ tags: ['unused'] }).catch(() => false))
  return { larder, ...(await serve(t, app)) }
}

await t.test('the entries of a rule in place outlive a restart on disk', async (t) => {
  const cache = { disk: { path: t.testdir() } }
  const before = await startNode(t, cache, 'before')
  await before.get('/a')
  await before.larder.close()
  t.match(await before.get('/a'), { text: 'before', cacheStatus: /^$/ }, 'a closed cache steps aside')
  await t.rejects(before.larder.purge({ all: true }), { code: 'usage' })
  const after = await startNode(t, cache, 'after')
  t.match(await after.get('/a'), { text: 'before', hit: true })
  await after.larder.close()
})

await t.test('nodes share a rule in place through Redis, and say when a purge is not final', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const cache = { redis: { url: redis.url, timeout: '1s' } }
  const [one, two] = [await startNode(t, cache, 'one'), await startNode(t, cache, 'two')]
  await one.get('/a')
  t.equal((await two.get('/a')).text, 'one')
  await one.larder.purge({ tags: ['a'] })
  t.equal((await two.get('/a')).text, 'two')
  await redis.kill()
  await t.rejects(two.larder.purge({ tags: ['a'] }), { name: 'LarderError', code: 'purge-incomplete' })
})

await t.test('importing starts nothing, and close() leaves nothing, even of a handler that hangs', async (t) => {
  const origin = await startOrigin(t)
  const program = `
    import { createHook } from 'node:async_hooks'
    import { once } from 'node:events'
    import { createServer, get } from 'node:http'
    const live = new Map()
    createHook({
      init: (id, type, _trigger, resource) => type === 'Timeout' && resource._repeat && live.set(id, type),
      destroy: (id) => live.delete(id),
    }).enable()
    const { createLarder } = await import('larder-proxy')
    const afterImport = live.size
    const larder = createLarder({ origin: { url: '${origin.url}', healthCheck: {} } })
    const [proxy, hang] = [larder.proxy(), larder.wrap(() => server.emit('hanging'))]
    const server = createServer((req, res) => (req.url === '/hang' ? hang : proxy)(req, res))
    await once(server.listen(0, '127.0.0.1'), 'listening')
    const ask = (path) => get({ host: '127.0.0.1', port: server.address().port, path, agent: false }).on('error', () => {})
    await once(ask('/a'), 'response')
    await once(ask('/hang') && server, 'hanging')
    server.close().closeAllConnections()
    await larder.close()
    // Node.js tells of destroyed timers in a later turn of the loop.
    for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate)
    console.log(JSON.stringify([afterImport, live.size]))`
  const { stdout } = await run(process.execPath, ['--input-type=module', '-e', program], { cwd: ROOT, timeout: 30_000 })
  t.same(JSON.parse(stdout), [0, 0])
})

await t.test('a strict consumer compiles against the packed tarball', async (t) => {
  // Outside the checkout, where the compiler cannot find the development dependencies.
  const folder = mkdtempSync(join(tmpdir(), 'larder-consumer-'))
  t.teardown(() => rmSync(folder, { recursive: true }))
  const [source, app] = [join(folder, 'source'), join(folder, 'app')]
  mkdirSync(source)
  mkdirSync(join(app, 'node_modules/larder-proxy'), { recursive: true })
  // Packing would run `prepare`, and rebuild under the feet of the other tests.
  const { scripts: _, ...manifest } = JSON.parse(readFileSync(join(ROOT, 'package.json')))
  writeFileSync(join(source, 'package.json'), JSON.stringify(manifest))
  await run('cp', ['-R', join(ROOT, 'dist'), source])
  const tarball = (await run('npm', ['pack', '--silent'], { cwd: source })).stdout.trim()
  await run('tar', [
    '-xzf',
    join(source, tarball),
    '--strip-components=1',
    '-C',
    join(app, 'node_modules/larder-proxy'),
  ])
  for (const name of [...Object.keys(manifest.dependencies), '@types/node', '@types/express']) {
    mkdirSync(dirname(join(app, 'node_modules', name)), { recursive: true })
    symlinkSync(join(ROOT, 'node_modules', name), join(app, 'node_modules', name))
  }
  copyFileSync(join(ROOT, 'test/fixtures/consumer.ts'), join(app, 'consumer.ts'))
  writeFileSync(join(app, 'package.json'), '{ "type": "module" }')
  const strictness = { strict: true, exactOptionalPropertyTypes: true, noUncheckedIndexedAccess: true }
  const compilerOptions = {
    ...strictness,
    module: 'NodeNext',
    lib: ['ES2022'],
    target: 'ES2022',
    types: ['node'],
    noEmit: true,
  }
  writeFileSync(join(app, 'tsconfig.json'), JSON.stringify({ compilerOptions }))
  const tsc = [join(ROOT, 'node_modules/typescript/bin/tsc'), '--listFiles']
  const { stdout } = await run(process.execPath, tsc, { cwd: app }).catch((error) => error)
  t.notMatch(stdout, /error TS.*/)
  t.match(stdout, 'larder-proxy/dist/lib/index.d.ts')
})
