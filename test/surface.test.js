// What users' programs are written against. A line may be added here; none may ever change or go.
import { readFileSync } from 'node:fs'
import * as library from 'larder-proxy'
import t from 'tap'
import { REASONS } from '#lib/policy/reasons.js'
import { runCommand } from './support/command.js'
import { scenario } from './support/scenario.js'

const read = (path) => readFileSync(new URL(`../${path}`, import.meta.url), 'utf8')
const words = (text) => text.trim().split(/\s+/).sort()
const found = (text, pattern) => [...new Set([...text.matchAll(pattern)].map((match) => match[1]))].sort()

t.test('exports', async (t) => {
  t.same(Object.keys(library).sort(), words('LarderError createLarder startProxy'))
  const types = found(read('dist/lib/index.d.ts'), /export type \{([^}]*)\}/g)
    .join(' ')
    .replaceAll(',', ' ')
  t.same(
    words(types),
    words(`
      PurgeReport PurgeRequest Stats LarderConfig LarderRule RuleRequest RuleResponse EntryEvent HitEvent Larder
      LarderEvents Middleware MissEvent PurgeEvent RequestHandler RunningProxy`),
  )
  t.same(Object.keys(JSON.parse(read('package.json')).exports), ['.', './schema.json', './package.json'])

  const larder = library.createLarder()
  t.teardown(() => larder.close())
  for (const method of words('admin close middleware off on proxy purge stats wrap'))
    t.type(larder[method], 'function', method)
})

t.test('commands and flags', async (t) => {
  const flags = {
    start: '--admin --config --help --listen --origin --ttl',
    init: '--help',
    check: '--admin --config --help --json --listen --origin --ttl',
    purge: '--admin --all --config --help --json --pattern --prefix --soft --tag',
    explain: '--admin --config --header --help --json',
    stats: '--admin --config --help --json',
    warm: '--admin --config --help --json',
  }
  for (const [command, expected] of Object.entries(flags)) {
    const { stdout } = await runCommand(t, [command, '--help'])
    t.same(found(stdout, /^ {2}(?:-\w, )?(--[\w-]+)/gm), words(expected), command)
  }
})

t.test('config keys', async (t) => {
  const keys = new Set()
  JSON.parse(read('schema.json'), (name, value) => {
    if (name === 'properties') for (const key of Object.keys(value)) keys.add(key)
    return value
  })
  t.same(
    [...keys].sort(),
    words(`
      $schema access admin allowPurgeFrom betweenBytes browserTtl bypass ca cache caches cert clientControl
      cluster compress connect cookies credentialHeaders defaults disk esi eviction fallbackTtl firstByte
      healthCheck host hostHeader idle ignore interval key keyHeaders level listen log maxConnections maxEntries
      maxEntrySize memory name namespace nodes only origin path query redis refreshAhead rules sentinel size
      socketPath sort staleIfError staleWhileRevalidate tags templates timeout timeouts tls token trustedProxies
      ttl url urls use workers`),
  )
})

t.test('routes', async (t) => {
  const { paths } = JSON.parse(read('docs/openapi.json'))
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method}:${path}`),
  )
  t.same(
    routes.sort(),
    words('get:/ get:/entries get:/explain get:/healthz get:/metrics get:/stats post:/purge post:/reload post:/warm'),
  )
})

t.test('metric names', async (t) => {
  const { admin, get } = await scenario(t)
  await get('/a')
  t.same(
    found((await admin.get('/metrics')).text, /^# TYPE larder_(\w+)/gm),
    words(`
      hits_total misses_total stale_responses_total collapsed_requests_total saved_bytes_total origin_errors_total
      origin_latency_seconds tier_entries tier_size_bytes tier_limit_bytes tier_evictions_total tier_errors_total
      tier_available workers uptime_seconds`),
  )
})

t.test('the details of Cache-Status', async (t) => {
  t.same(
    [...REASONS].sort(),
    words(`
      rule method method-override request-body dot-segment precondition upgrade cookie authorization
      client-no-store only-if-cached read-before-cache rule-error head status no-store private set-cookie
      vary-star no-cache no-lifetime expired ttl-zero event-stream too-large fill-budget undecodable incomplete
      redirect-loop purged stale-while-revalidate stale-if-error max-stale origin-error origin-timeout loop
      client-gone bad-request internal-error local`),
  )
})
