import t from 'tap'
import { needsRedis, startRedis } from '../support/redis.js'
import { until } from '../support/waiting.js'
import { adminScenario, bearer, withToken } from './support.js'

const PATHS = ['/blog/a', '/blog/b.png', '/shop/a']
const allowing = (...allowPurgeFrom) => ({ admin: { ...withToken.admin, allowPurgeFrom } })

async function survivors(get, purge) {
  for (const path of PATHS) await get(path)
  const response = await purge()
  const left = []
  for (const path of PATHS) if ((await get(path)).hit) left.push(path)
  return { status: response.status, purged: JSON.parse(response.text).purged, left }
}

t.test('POST /purge in each form', async (t) => {
  const { get, api } = await adminScenario(t, { rules: [{ path: '/shop/*', tags: ['shop'] }] })
  for (const [body, left] of [
    [{ url: '/blog/a' }, ['/blog/b.png', '/shop/a']],
    [{ url: 'https://SHOP.test:443/blog/%61' }, ['/blog/b.png', '/shop/a']],
    [{ url: 'http://other.test/blog/a' }, PATHS],
    [{ prefix: '/blog/' }, ['/shop/a']],
    [{ pattern: '/*/a' }, ['/blog/b.png']],
    [{ tags: ['shop', 'unused'] }, ['/blog/a', '/blog/b.png']],
    [{ all: true, soft: true }, []],
    [{ all: true, cache: 'default' }, []],
  ]) {
    const result = await survivors(get, () => api.post('/purge', body))
    t.same(result, { status: 200, purged: PATHS.length - left.length, left }, JSON.stringify(body))
  }
})

t.test('a purge that the fleet could not be told of is a 503 that says what was done', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { get, api, send } = await adminScenario(t, { ...withToken, caches: { default: { redis: redis.url } } })
  await until(async () => (await api.post('/purge', { url: '/b' })).status === 200)
  await get('/a')
  await redis.kill()
  const { status, json } = await api.post('/purge', { url: '/a' })
  t.equal(status, 503)
  t.match(json, { purged: 1, failures: [/default/], detail: /not final.*1 entry/ })
  t.notOk((await get('/a')).hit)
  t.equal((await send('PURGE', '/a', bearer)).status, 503)
})

t.test('PURGE needs the token, unless its sender is allowed', async (t) => {
  const { get, send, origin, reconfigure } = await adminScenario(t, withToken)
  const purge = (headers) => survivors(get, () => send('PURGE', '/blog/a', headers))
  const refused = { status: 403, purged: undefined, left: PATHS }
  const done = { status: 200, purged: 1, left: PATHS.slice(1) }
  t.same(await purge({}), refused, 'not even loopback is allowed by default')
  t.same(await purge({ authorization: 'Bearer wrong' }), refused)
  t.same(await purge(bearer), done)
  t.same(await purge({ ...bearer, host: 'other.test' }), { ...done, purged: 0, left: PATHS })
  t.equal((await send('PURGE', '/x')).cacheStatus, 'Larder; fwd=bypass; detail=local')

  await reconfigure(allowing('127.0.0.0/8'))
  t.same(await purge({}), done)
  for (const name of ['x-forwarded-for', 'x-real-ip', 'forwarded', 'via', 'x-forwarded-proto']) {
    t.same(await purge({ [name]: '127.0.0.1' }), refused, `relayed by an untrusted peer, with ${name}`)
    t.same(await purge({ [name]: '127.0.0.1', ...bearer }), done)
  }

  await reconfigure({ ...allowing('10.1.0.0/16', '127.0.0.1'), trustedProxies: ['127.0.0.1'] })
  const from = (chain) => purge({ 'x-forwarded-for': chain })
  t.same(await from('10.1.2.3'), done)
  t.same(await from('10.1.2.3, 127.0.0.1'), done)
  t.same(await from('203.0.113.9'), refused, 'the trusted proxy is not the sender')
  t.same(await from('10.1.2.3, 203.0.113.9'), refused, 'a claimed address')
  t.same(await from('203.0.113.9, 10.1.2.3'), refused, 'an allowed address that only relays')

  await reconfigure({ admin: false })
  t.same(await purge(bearer), refused)
  t.notOk(origin.requests.some(({ method }) => method === 'PURGE'))
})

t.test('PURGE takes a prefix as WordPress sends it, and no other expression', async (t) => {
  const { get, send } = await adminScenario(t, allowing('127.0.0.1'))
  const purge = (path, method = 'regex') => survivors(get, () => send('PURGE', path, { 'x-purge-method': method }))
  t.same(await purge('/blog/.*'), { status: 200, purged: 2, left: ['/shop/a'] })
  t.same(await purge('/blog/b.p.*', 'Regex'), { status: 200, purged: 1, left: ['/blog/a', '/shop/a'] })
  t.same(await purge('/.*'), { status: 200, purged: 3, left: [] })
  t.same(await purge('/.*', 'default'), { status: 200, purged: 0, left: PATHS })
  for (const path of ['/blog/a', '/(blog|shop)/.*', '/.*/a.*', '/blog/.+', '/blog/a?.*'])
    t.same(await purge(path), { status: 400, purged: undefined, left: PATHS }, path)

  await get('/caf%C3%A9/a')
  t.equal((await send('PURGE', '/caf%c3%a9/.*', { 'x-purge-method': 'regex' })).text, '{"purged":1}\n')
})
