import t from 'tap'
import { resolveConfig } from '#lib/config/config.js'
import { reconcile } from '#lib/server/settings.js'
import { createClient } from '../support/client.js'
import { createFolder, runCommand, startCommand } from '../support/command.js'
import { startOrigin } from '../support/origin.js'
import { until } from '../support/waiting.js'
import { acceptWebSockets, dial, eventStream, HANDSHAKE, head, logOf } from './support.js'

for (const [workers, signal] of [
  [1, 'SIGINT'],
  [2, 'SIGTERM'],
]) {
  t.test(`with ${workers} worker(s): start, reload, and drain on ${signal}`, async (t) => {
    const origin = await startOrigin(t, { answer: { headers: {} } })
    acceptWebSockets(t, origin)
    const kept = { path: '/kept', ttl: 'forever' }
    const config = { origin: origin.url, workers, rules: [kept, { path: '/changed', ttl: '1h' }] }
    const command = await startCommand(t, config)
    const { get, open, admin, url, adminUrl, writeConfig, child } = command
    t.match(logOf(command), [{ level: 'info', url, adminUrl, msg: `curl -I ${url}/` }])
    await get('/kept')
    await get('/changed')

    writeConfig({ ...config, rules: [{ path: '/*', tll: 1 }] })
    t.match(await admin.post('/reload'), { status: 400, text: /tll/ })
    writeConfig({ ...config, origin: { url: 'https://127.0.0.1:1', ca: 'missing.pem' }, rules: [] })
    t.match(await admin.post('/reload'), { status: 400, text: /missing\.pem/ })
    t.ok((await get('/changed')).hit, 'a bad file changes nothing')

    writeConfig({ ...config, workers: 3, rules: [kept, { path: '/changed', ttl: '2h' }] })
    child.kill('SIGHUP')
    t.same(await until(() => logOf(command).find((line) => line.restartNeeded)?.restartNeeded), ['workers'])
    t.ok((await get('/kept')).hit)
    t.match(await get('/changed'), { hit: false, headers: { 'cache-control': 'max-age=7200' } })
    t.same(JSON.parse((await admin.post('/reload')).text), { restartNeeded: ['workers'] })

    origin.answersNext(eventStream)
    const events = await open('/events')
    events.on('error', () => {})
    await dial(t, url, head('GET /chat HTTP/1.1', ...HANDSHAKE)).sees('hello')
    const held = origin.holdsNext()
    const slow = get('/slow')
    await held.arrived
    const exited = command.stop(signal)
    await until(() =>
      createClient(t, url)
        .get('/kept')
        .then(
          () => false,
          ({ code }) => code === 'ECONNREFUSED',
        ),
    )
    child.kill(signal)
    held.release()
    t.equal((await slow).status, 200)
    t.match(await exited, { code: 0, stderr: /^$/ })
  })

  t.test(`with ${workers} worker(s): a port that is taken is one clear message`, async (t) => {
    const origin = await startOrigin(t)
    const cwd = createFolder(t, { 'proxy.config.json': { origin: origin.url, workers, admin: false } })
    const { code, stderr } = await runCommand(t, ['--listen', new URL(origin.url).host], { cwd })
    t.equal(code, 1)
    t.match(stderr, /^[^\n]*cannot listen on 127\.0\.0\.1:\d+: the port is already in use[^\n]*\n$/)
  })
}

t.test('settings that need a restart keep their running values', async (t) => {
  const admin = { listen: '0.0.0.0:8081', token: 'old' }
  const running = resolveConfig({ admin })
  const change = (settings) => reconcile(running, resolveConfig({ admin, ...settings }))

  const { config, restartNeeded } = change({
    listen: 9000,
    tls: { cert: 'a', key: 'b' },
    caches: { default: { memory: '1GB', eviction: 'lru', redis: 'localhost' }, added: { eviction: 'lfu' } },
  })
  t.same(restartNeeded.sort(), ['caches.default.eviction', 'caches.default.redis', 'listen', 'tls'])
  t.same([config.listen, config.tls], [running.listen, undefined])
  t.same(config.caches.default, {
    ...running.caches.default,
    memory: 2 ** 30,
    disk: undefined,
    redis: undefined,
    keyv: undefined,
  })
  t.equal(config.caches.added.eviction, 'lfu')

  t.match(change({ admin: { ...admin, token: 'new' } }).config.admin, { token: 'new' })
  for (const [wanted, names] of [
    [{ listen: '127.0.0.1:8081' }, ['admin.listen', 'admin.token']],
    [false, ['admin']],
  ]) {
    const result = change({ admin: wanted })
    t.same(
      [result.config.admin, result.restartNeeded],
      [running.admin, names],
      'a public admin listener keeps its token',
    )
  }
})

t.test('a cache that a reload removes still hears of purges, and keeps its tiers if it comes back', async (t) => {
  const folder = createFolder(t)
  const withCache = (cache) => ({ caches: { pages: cache }, rules: [{ path: '/*', cache: 'pages' }] })
  const onDisk = withCache({ disk: { path: folder, size: '10MB' } })
  const origin = await startOrigin(t)
  const { get, admin, writeConfig } = await startCommand(t, { origin: origin.url, ...onDisk })
  const reloadWith = async (settings) => {
    writeConfig({ origin: origin.url, ...settings })
    return JSON.parse((await admin.post('/reload')).text).restartNeeded
  }
  await get('/a')
  t.same(await reloadWith({}), ['caches.pages'])
  t.equal((await admin.post('/purge', {}, '{"url": "/a"}')).status, 200)
  t.same(await reloadWith(withCache({ eviction: 'lru' })), ['caches.pages.eviction', 'caches.pages.disk'])
  t.same(await reloadWith(onDisk), [])
  t.notOk((await get('/a')).hit)
  t.ok((await get('/a')).hit)
})
