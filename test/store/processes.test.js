// A fleet of real processes.
import { execFileSync, spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { createFolder, runCommand } from '../support/command.js'
import { startOrigin } from '../support/origin.js'
import { needsRedis, startRedis } from '../support/redis.js'
import { until } from '../support/waiting.js'
import { startSettledRedis } from './support/fleet.js'
import { hitsAfterCrash, oldCopies, startProcess, startVersionedOrigin } from './support/processes.js'

const hasOpenssl = spawnSync('openssl', ['version']).status === 0

const patient = ({ url }) => ({ redis: { url, timeout: '2s' } })

t.jobs = 3

t.test('a purge on one node holds at once on another', { ...needsRedis }, async (t) => {
  const [origin, redis] = [await startVersionedOrigin(t), await startSettledRedis(t)]
  const cache = () => ({ ...patient(redis), maxEntries: 1, disk: { path: createFolder(t) } })
  const [a, b] = await Promise.all([startProcess(t, origin, cache()), startProcess(t, origin, cache())])
  t.equal(await oldCopies(origin, a, b, 200), 0)
})

t.test('a node that is stopped, or killed, holds a purge up only for a while', { ...needsRedis }, async (t) => {
  const [origin, redis] = [await startVersionedOrigin(t), await startSettledRedis(t)]
  const [a, b] = await Promise.all([startProcess(t, origin, patient(redis)), startProcess(t, origin, patient(redis))])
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

t.test('a purge outlasts kill -9, and a withdrawn rule a restart', { ...needsRedis }, async (t) => {
  t.same(await hitsAfterCrash(t, patient(await startSettledRedis(t))), ['/pages/kept'])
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
    const wary = await startProcess(t, origin, patient(redis), { down: true })
    t.equal(await wary.purge({ all: true }), 503)
    await until(() => /self.signed certificate/.test(wary.stdout + wary.stderr))
    t.equal((await wary.stop()).code, 0)
    const trusting = await startProcess(t, origin, patient(redis), { env: { NODE_EXTRA_CA_CERTS: cert } })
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
