import t from 'tap'
import { scenario } from '../support/scenario.js'
import { until } from '../support/waiting.js'
import { lifetimeOf, SILENT, saying } from './answers.js'

t.test('the key is the host, path and query as sent', async (t) => {
  const { get } = await scenario(t)
  const paths = ['/i?w=1', '/i?w=2', '/i', '/i?', '/I', '/%69', '/i/', '/i?a&b', '/i?b&a', `/${'x'.repeat(5000)}`]
  for (const path of paths) t.notOk((await get(path)).hit)
  for (const [at, path] of paths.entries()) t.equal((await get(path)).text, `${path} #${at + 1}`)
  t.notOk((await get('/i', { host: 'other.test' })).hit)
  t.equal((await get('/', { host: 'shop.test/i' })).status, 400, 'a host cannot run into the path')
})

t.test('a request with Origin does not get what was stored without one', async (t) => {
  const { get, origin } = await scenario(t)
  origin.answers(({ headers }) =>
    saying('max-age=60', headers.origin && { vary: 'Origin', 'access-control-allow-origin': headers.origin }),
  )
  await get('/font')
  for (const site of ['https://a.test', 'https://b.test', 'https://a.test']) {
    t.equal((await get('/font', { origin: site })).headers['access-control-allow-origin'], site)
  }
  t.equal(origin.count, 3)
})

t.test('Vary', async (t) => {
  const { get, origin } = await scenario(t, { rules: [{ path: '/stripped', cookies: 'strip' }] })
  origin.answers(saying('max-age=60', { vary: ['X-T', 'accept-language, Cookie'] }))
  const requests = [{ 'x-t': 'a' }, { 'x-t': 'b' }, {}, { 'x-t': '' }]
  for (const headers of requests) await get('/a', headers)
  for (const [at, headers] of requests.entries()) t.has(await get('/a', headers), { hit: true, text: `/a #${at + 1}` })
  t.equal((await get('/a', { 'x-t': 'A' })).cacheStatus, 'Larder; fwd=vary-miss; stored')

  await get('/b', { 'x-t': '1,2', 'accept-language': 'en-GB, de' })
  t.ok((await get('/b', { 'x-t': ['1 ', '2'], 'accept-language': 'EN-gb,de' })).hit)
  await get('/stripped', { cookie: 'a=1' })
  t.ok((await get('/stripped', { cookie: 'a=2' })).hit, 'it is matched against the request as forwarded')
  await get('/c', { 'x-t': 'a', connection: 'x-t' })
  t.notOk((await get('/c', { 'x-t': 'a' })).hit, 'a header that Connection took away was not forwarded')
})

t.test('a Vary that is not written as a list still keeps users apart', async (t) => {
  const { get, origin } = await scenario(t)
  for (const [at, vary] of ['Accept-Encoding Cookie', 'Cookie; X-T', '"X-T, Cookie"'].entries()) {
    origin.answers(({ headers }) => saying('max-age=60', { vary }, headers.cookie))
    for (const cookie of ['user=a', 'user=b']) t.equal((await get(`/${at}`, { cookie })).text, cookie, vary)
  }
  origin.answers(saying('max-age=60', { vary: 'X-T; *' }))
  t.equal((await get('/star')).detail, 'vary-star')
})

t.test('past 64 variants the least used goes', async (t) => {
  const { get, origin } = await scenario(t)
  origin.answers(saying('max-age=60', { vary: 'X-T' }))
  const variant = (number) => get('/a', { 'x-t': String(number) })
  for (let number = 0; number < 64; number++) await variant(number)
  for (let number = 0; number < 64; number++) if (number !== 7) await variant(number)
  t.equal(origin.count, 64)
  await variant(64)
  t.same([(await variant(0)).hit, (await variant(64)).hit, (await variant(7)).hit], [true, true, false])
})

t.test('where a lifetime comes from, and what prevents storing', async (t) => {
  const proxy = await scenario(t)
  const { date } = proxy.clock
  const cc = 'cache-control'
  const cdn = 'cdn-cache-control'
  const cases = [
    [{ [cdn]: 'max-age=1', 'surrogate-control': 'max-age=2', [cc]: 's-maxage=3' }, 1],
    [{ 'surrogate-control': 'max-age=2', [cc]: 's-maxage=3' }, 2],
    [{ 'surrogate-control': 'max-age=9;other, max-age=8, max-age=2;larder' }, 2],
    [{ [cc]: 'max-age=4, s-maxage=3' }, 3],
    [{ [cc]: ['public', 'MAX-AGE="4"'], expires: date(5) }, 4],
    [{ expires: date(5), 'last-modified': date(-1000) }, 5],
    [{ expires: date(5).toUpperCase().replace(/^\w+/, 'sun') }, 5],
    [{ 'last-modified': date(-60) }, 6],
    [{ 'last-modified': date(-1e6) }, 600],
    [{ [cc]: 'max-age=31536000' }, 31_536_000],
    [{ [cc]: 'max-age=60', age: '50' }, 10],
    [{ [cc]: 'max-age=60', date: date(-20) }, 40],
    [{ [cdn]: 'max-age=7', [cc]: 'no-store', expires: '0' }, 7],
    [{ [cdn]: 'max-age="7"', [cc]: 'max-age=8' }, 8],
    [{ [cc]: 'max-age=9, no-store, must-understand' }, 9],
    [{ [cdn]: 'public', [cc]: 'max-age=60', expires: date(60) }, 'no-lifetime'],
    [{}, 'no-lifetime'],
    [{ etag: '"1"' }, 'no-lifetime'],
    [{ expires: '2099-01-01', 'last-modified': date(-1000) }, 'expired'],
    [{ [cc]: 'max-age=60', age: '60' }, 'expired'],
    [{ [cc]: 'max-age=-1' }, 'expired'],
    [{ [cc]: 'max-age=60, No-Store' }, 'no-store'],
    [{ [cc]: 'no-store', 'surrogate-control': 'max-age=60' }, 'no-store'],
    [{ [cc]: 'max-age=60', 'surrogate-control': 'no-store' }, 'no-store'],
    [{ [cc]: 'max-age=60; private' }, 'private'],
    [{ [cc]: 'max-age=60', [cdn]: 'Private' }, 'private'],
    [{ [cc]: 'max-age=60, no-cache' }, 'no-cache'],
    [{ [cc]: 'public, max-age=60', 'set-cookie': 'a=1' }, 'set-cookie'],
    [{ [cc]: 'max-age=60', vary: ['X-T', '*'] }, 'vary-star'],
    [{ [cc]: 'max-age=60', 'content-type': 'text/event-stream' }, 'event-stream'],
  ]
  for (const [at, [headers, expected]] of cases.entries()) {
    proxy.origin.answers({ headers })
    t.equal(await lifetimeOf(proxy, `/${at}`), expected, JSON.stringify(headers))
  }
})

t.test('the time that the origin took counts as age', async (t) => {
  const { get, origin, clock } = await scenario(t)
  const held = origin.holdsNext()
  const slow = get('/a')
  await held.arrived
  clock.advance(10)
  held.release()
  t.notOk((await slow).headers.age)
  t.has(await get('/a'), { cacheStatus: 'Larder; hit; ttl=50', headers: { age: '10' } })
})

t.test('statuses', async (t) => {
  const proxy = await scenario(t)
  async function lifetimes(statuses, headers) {
    const found = new Set()
    for (const status of statuses) {
      proxy.origin.answers({ status, headers })
      found.add(await lifetimeOf(proxy, `/${proxy.origin.count}`))
    }
    return [...found]
  }
  const stated = { 'cache-control': 'max-age=60' }
  const dated = { 'last-modified': proxy.clock.date(-100) }
  t.same(await lifetimes([200, 201, 204, 299, 302, 307, 400, 403, 404, 500, 503, 599], stated), [60])
  t.same(await lifetimes([206, 304, 412, 416, 428, 429, 431, 511], stated), ['status'])
  t.same(await lifetimes([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501], dated), [10])
  t.same(await lifetimes([201, 302, 403, 500, 599], dated), ['status'])
  t.same(await lifetimes([302, 599], { ...dated, 'cache-control': 'public' }), [10])
  t.same(await lifetimes([599], { 'cache-control': 'max-age=60, must-understand' }), ['status'])
})

t.test('headers that private or no-cache name go to the first client alone', async (t) => {
  const { get, origin } = await scenario(t)
  const own = { 'x-a': '1', 'x-b': '2', 'x-c': '3' }
  origin.answers(saying('max-age=60, private="x-a", no-cache="X-B", private="x-c"', { ...own, 'x-d': '4' }))
  t.has((await get('/a')).headers, own)
  t.has(await get('/a'), { hit: true, headers: { 'x-a': undefined, 'x-b': undefined, 'x-c': undefined, 'x-d': '4' } })
})

t.test('what goes past the cache goes unchanged', async (t) => {
  const { get, send, origin } = await scenario(t, { rules: [{ path: '/*', ttl: 60, cookies: 'strip' }] })
  const cookie = 'a=1'
  await get('/a')
  const passes = [
    ['request-body', 'GET', '/a', { 'content-length': '1' }, 'x'],
    ['dot-segment', 'GET', '/x/../a'],
    ['dot-segment', 'GET', '/x/%2e%2E/a'],
    ['dot-segment', 'GET', '/x/..%2fa'],
    ['dot-segment', 'GET', '/./a'],
    ['method-override', 'GET', '/a', { 'x-http-method-override': 'DELETE' }],
    ['method', 'OPTIONS', '/a'],
  ]
  for (const [detail, method, url, headers, body] of passes) {
    t.equal((await send(method, url, { cookie, ...headers }, body)).detail, detail)
    t.has(origin.last, { method, url, body: body ?? '', headers: { cookie, ...headers } })
  }
  t.equal((await get('/a')).text, '/a #1')
})

t.test('an unsafe method is never cached', async (t) => {
  const { get, post, origin } = await scenario(t, { rules: [{ path: '/*', ttl: 60 }] })
  await post('/login')
  t.equal((await post('/login')).cacheStatus, 'Larder; fwd=method; detail=method')
  await get('/login')
  t.equal(origin.count, 3)
})

t.test('a successful write invalidates its URL, its locations on this host, and its groups', async (t) => {
  const { get, send, origin } = await scenario(t)
  const paths = ['/url', '/location', '/content', '/grouped', '/other']
  async function missesAfter(method, answer) {
    origin.answers(({ url }) => saying('max-age=60', url === '/grouped' ? { 'cache-groups': '"g", "h"' } : {}))
    for (const path of paths) await get(path)
    origin.answersNext(answer)
    await send(method, '/url')
    const misses = []
    for (const path of paths) if (!(await get(path)).hit) misses.push(path)
    return misses
  }
  const headers = {
    location: 'http://shop.test/location',
    'content-location': 'content',
    'cache-group-invalidation': '"g"',
  }
  for (const method of ['POST', 'PUT', 'DELETE', 'PATCH', 'M-SEARCH']) {
    t.same(await missesAfter(method, { status: 303, headers }), paths.slice(0, 4), method)
  }
  t.same(await missesAfter('POST', { headers: { location: 'http://elsewhere.test/other' } }), ['/url'])
  t.same(await missesAfter('POST', { status: 400, headers }), [])
  t.same(await missesAfter('OPTIONS', { headers }), [])
})

t.test('a HEAD miss is forwarded as HEAD, and a GET fills the cache behind it', async (t) => {
  const { get, head, origin, next } = await scenario(t)
  origin.answers(saying('max-age=60', { 'content-length': '5' }, 'hello'))
  const stored = next('store')
  t.has(await head('/a'), { detail: 'head', text: '', headers: { 'content-length': '5' } })
  await stored
  t.has(await get('/a'), { hit: true, text: 'hello' })
  t.has(await head('/a'), { hit: true, text: '', headers: { 'content-length': '5' } })

  origin.answers(saying('private'))
  t.equal((await head('/b')).detail, 'private')
  await get('/c')
  t.same(
    origin.requests.map(({ method, url }) => `${method} ${url}`),
    ['HEAD /a', 'GET /a', 'HEAD /b', 'GET /c'],
  )
})

t.test('HEAD, GET and HEAD on one connection each get what is theirs', async (t) => {
  const { raw, origin } = await scenario(t)
  origin.answers(saying('max-age=60', { 'content-length': '5' }, 'hello'))
  const asking = (method, more = '') => `${method} /a HTTP/1.1\r\nHost: shop.test\r\n${more}\r\n`
  const answers = await raw(asking('HEAD') + asking('GET') + asking('HEAD', 'Connection: close\r\n'))
  t.same(
    answers
      .split(/(?=HTTP\/1\.1 )/)
      .map((answer) => /^\S+ (\d+).*content-length: (\d+).*\r\n\r\n(.*)$/is.exec(answer).slice(1)),
    [
      ['200', '5', ''],
      ['200', '5', 'hello'],
      ['200', '5', ''],
    ],
  )
})

t.test('a truncated body is a broken transfer, and is not stored', async (t) => {
  const { get, origin } = await scenario(t)
  for (const length of [{ 'content-length': '100' }, {}]) {
    origin.answersNext((_request, response) => {
      response.writeHead(200, { 'cache-control': 'max-age=60', ...length })
      response.write('x'.repeat(50), () => response.destroy())
    })
    const path = `/${origin.count}`
    await t.rejects(get(path))
    t.equal((await get(path)).cacheStatus, 'Larder; fwd=uri-miss; stored')
  }
})

t.test('a redirect to the same URL is neither stored nor given a lifetime', async (t) => {
  const { get, origin } = await scenario(t, { rules: [{ path: '/*', ttl: '1h' }] })
  origin.answers({ status: 301, headers: { location: 'https://shop.test/a?b' } })
  const answer = await get('/a?b', { 'x-forwarded-proto': 'https' })
  t.has(answer, { status: 301, detail: 'redirect-loop', headers: { 'cache-control': undefined } })
  t.ok((await get('/other')).stored)
})

t.test('nor is a redirect stored under the key of its own destination', async (t) => {
  const { get, origin } = await scenario(t, {
    rules: [{ path: ['/', '/home', '/old'], ttl: '1h', key: ({ url }) => (url === '/old' ? 'old' : 'home') }],
  })
  origin.answers(({ url }) => (url === '/' ? SILENT : { status: 301, headers: { location: '/' } }))
  t.has(await get('/home'), { status: 301, detail: 'redirect-loop' })
  t.equal((await get('/')).status, 200)
  t.has(await get('/old'), { status: 301, stored: true })
})

t.test('entries whose time is over leave nothing behind', async (t) => {
  const { get, origin, clock, engine } = await scenario(t, { defaults: { ttl: 1, staleIfError: 0, tags: ['all'] } })
  origin.answers(({ url }) => ({ headers: { ...SILENT.headers, 'surrogate-key': url } }))
  for (let number = 0; number < 100; number++) await get(`/${number}`)
  const { memory } = engine.caches.get('default')
  t.equal(memory.usage.entries, 100)
  clock.advance(1)
  await until(() => engine.sweep().then(() => memory.usage.entries === 0))
  t.equal(memory.usage.bytes, 0)
})
