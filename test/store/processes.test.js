import { execFileSync, spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { createFolder, runCommand, startCommand } from '../support/command.js'
import { startOrigin } from '../support/origin.js'
import { diskProcessOf, hasEnded, needsProc } from '../support/processes.js'
import { needsRedis, startRedis } from '../support/redis.js'
import { until } from '../support/waiting.js'
import { startSettledRedis } from './support/fleet.js'

const hasOpenssl = spawnSync('openssl', ['version']).status === 0

async function start(t, origin, cache, { env, down, ...config } = {}) {
  const node = await startCommand(t, { origin: origin.url, caches: { default: cache }, ...config }, { env })
  // It listens without a tier that is slow to open.
  if (!down) await until(async () => !/"available":\s*false/.test((await node.admin.get('/stats')).text))
  const post = (request) => node.admin.post('/purge', { 'content-type': 'application/json' }, JSON.stringify(request))
  return Object.assign(node, {
    purge: async (request) => (await post(request)).status,
    // A new connection each time, so that requests go round the workers.
    text: async (path) => (await node.get(path, { connection: 'close' })).text,
  })
}

const patient = ({ url }) => ({ redis: { url, timeout: '2s' } })

/** An origin whose every page is its `version`. */
async function startVersionedOrigin(t) {
  const origin = Object.assign(await startOrigin(t), { version: 0 })
  origin.answers(() => ({ body: String(origin.version) }))
  return origin
}

/** Changes and purges a page, with readers racing, and counts the old copies that are served after a purge. */
async function oldCopies(origin, purger, reader, rounds) {
  let old = 0
  for (let round = 0; round < rounds; round++) {
    const racing = Promise.all([reader.text('/a'), purger.text('/a'), reader.text('/other')])
    origin.version++
    if ((await purger.purge({ url: '/a' })) !== 200) throw new Error('The purge failed.')
    const texts = await Promise.all([reader.text('/a'), reader.text('/a')])
    old += texts.filter((text) => text !== String(origin.version)).length
    await racing
  }
  return old
}

t.setTimeout(240_000)
t.jobs = 3

t.test('a purge on one node holds at once on another', { ...needsRedis }, async (t) => {
  const [origin, redis] = [await startVersionedOrigin(t), await startSettledRedis(t)]
  const cache = () => ({ ...patient(redis), maxEntries: 1, disk: { path: createFolder(t) } })
  const [a, b] = await Promise.all([start(t, origin, cache()), start(t, origin, cache())])
  t.equal(await oldCopies(origin, a, b, 200), 0)
})

t.test('workers share a disk, and a purge holds on all of them', async (t) => {
  const origin = await startVersionedOrigin(t)
  const node = await start(t, origin, { maxEntries: 2, disk: { path: createFolder(t) } }, { workers: 2 })
  t.equal(await oldCopies(origin, node, node, 100), 0)
})

t.test('a node that is stopped, or killed, holds a purge up only for a while', { ...needsRedis }, async (t) => {
  const [origin, redis] = [await startVersionedOrigin(t), await startSettledRedis(t)]
  const [a, b] = await Promise.all([start(t, origin, patient(redis)), start(t, origin, patient(redis))])
  await b.get('/a')
  t.ok((await b.get('/a')).hit)
  b.child.kill('SIGSTOP')
  origin.version++
  t.equal(await a.purge({ url: '/a' }), 200)
  // The request is waiting in its socket when it wakes, and Redis cannot tell it of the purge first.
  redis.freeze()
  const waiting = b.get('/a')
  await a.get('/healthz')
  b.child.kill('SIGCONT')
  t.equal((await waiting).text, '1')
  redis.thaw()
  await b.stop('SIGKILL')
  await until(async () => (await a.purge({ url: '/a' })) === 200)
  t.equal((await a.stop()).code, 0)
})

for (const tier of ['disk', 'redis']) {
  t.test(
    `on ${tier}, a purge outlasts kill -9, and a withdrawn rule a restart`,
    tier === 'redis' ? { ...needsRedis } : {},
    async (t) => {
      const origin = await startOrigin(t, { answer: { headers: {} } })
      const cache = tier === 'disk' ? { disk: { path: createFolder(t) } } : patient(await startSettledRedis(t))
      const rules = [
        { path: '/pages/*', ttl: '1h' },
        { path: '/withdrawn', ttl: '1h' },
      ]
      const paths = ['/pages/kept', '/pages/purged', '/withdrawn']
      const first = await start(t, origin, cache, { rules })
      for (const path of paths) await first.get(path)
      t.equal(await first.purge({ url: '/pages/purged' }), 200)
      await first.stop('SIGKILL')

      const second = await start(t, origin, cache, { rules: rules.slice(0, 1) })
      t.same(await Promise.all(paths.map(async (path) => (await second.get(path)).hit)), [true, false, false])
    },
  )
}

t.test('kill -9 during disk writes leaves whole entries, and no process', { ...needsProc }, async (t) => {
  const bodyOf = (path) => path.repeat(5000)
  const origin = await startOrigin(t, { answer: ({ url }) => ({ body: bodyOf(url) }) })
  const cache = { disk: { path: createFolder(t) } }
  const asked = []
  for (const withItsDiskProcess of [true, false, true]) {
    const node = await start(t, origin, cache)
    const diskProcess = diskProcessOf(node.child.pid, cache.disk.path)
    const from = origin.count
    const writers = Array.from({ length: 8 }, async () => {
      for (let count = 0; count < 200; count++) await node.get(asked[asked.push(`/${asked.length}`) - 1])
    })
    const ended = Promise.allSettled(writers)
    await until(() => origin.count > from + 100)
    if (withItsDiskProcess) process.kill(diskProcess, 'SIGKILL')
    await Promise.all([node.stop('SIGKILL'), ended])
    await until(() => hasEnded(diskProcess))
  }
  const node = await start(t, origin, cache)
  const answers = []
  for (const path of asked) answers.push(await node.get(path))
  t.ok(answers.every(({ text }, at) => text === bodyOf(asked[at])))
  t.ok(answers.some(({ hit }) => hit))
})

t.test('a disk that can take no more is a warning, and purges stay final', { ...needsProc }, async (t) => {
  const origin = await startOrigin(t, { answer: ({ number }) => ({ body: `${number} `.repeat(20_000) }) })
  const cache = { maxEntries: 1, disk: { path: createFolder(t) } }
  const node = await start(t, origin, cache)
  const old = await node.text('/a')
  await node.purge({ url: '/other' })
  execFileSync('prlimit', ['--pid', String(diskProcessOf(node.child.pid, cache.disk.path)), '--fsize=4096'])
  for (let count = 0; count < 10; count++) t.equal((await node.get(`/${count}`)).status, 200)
  await until(() => /disk tier .* is failing/.test(node.stdout + node.stderr))
  await until(async () => (await node.purge({ url: '/a' })) === 200)
  await node.stop('SIGKILL')
  t.not(await (await start(t, origin, cache)).text('/a'), old)
})

t.test(
  'Redis over TLS is verified',
  { skip: needsRedis.skip || (!hasOpenssl && 'openssl is not installed') },
  async (t) => {
    const folder = createFolder(t)
    const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')]
    const request =
      'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=redis -addext subjectAltName=IP:127.0.0.1'
    execFileSync('openssl', [...request.split(' '), '-out', cert, '-keyout', key], { stdio: 'ignore' })
    const redis = await startRedis(t, {
      password: 'secret',
      tls: { ca: readFileSync(cert) },
      settings: (port) => [
        'port 0',
        `tls-port ${port}`,
        `tls-cert-file "${cert}"`,
        `tls-key-file "${key}"`,
        'tls-auth-clients no',
      ],
    })
    const origin = await startOrigin(t)
    const wary = await start(t, origin, patient(redis), { down: true })
    t.equal(await wary.purge({ all: true }), 503)
    await until(() => /self.signed certificate/.test(wary.stdout + wary.stderr))
    t.equal((await wary.stop()).code, 0)
    const trusting = await start(t, origin, patient(redis), { env: { NODE_EXTRA_CA_CERTS: cert } })
    t.equal(await trusting.purge({ all: true }), 200)
  },
)

t.test('clients load only when configured, and closing leaves nothing running', { ...needsRedis }, async (t) => {
  const [redis, hung] = [await startSettledRedis(t), await startRedis(t)]
  hung.freeze()
  const script = fileURLToPath(new URL('support/open-and-close.js', import.meta.url))
  const run = async (cache) => {
    const { code, stdout, stderr } = await runCommand(t, [JSON.stringify(cache)], { script })
    return [code, stdout.trim(), stderr]
  }
  t.same(await run({ disk: { path: createFolder(t) } }), [0, '', ''])
  const settings = [redis.url, hung.url, { cluster: [hung.url] }, { sentinel: { name: 'main', nodes: [hung.url] } }]
  for (const result of await Promise.all(settings.map((each) => run({ redis: each })))) t.same(result, [0, 'redis', ''])
})
