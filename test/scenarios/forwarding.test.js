import { once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { text } from 'node:stream/consumers'
import t from 'tap'
import { startOrigin } from '../support/origin.js'
import { scenario } from '../support/scenario.js'
import { inTurn, saying, streamsNext } from './answers.js'

const FORGED = {
  forwarded: 'for=192.0.2.1;host=forged.test',
  'x-forwarded-for': '192.0.2.1',
  'x-forwarded-host': 'forged.test',
  'x-forwarded-proto': 'https',
  'x-forwarded-prefix': '/forged',
  'x-real-ip': '192.0.2.1',
}
const hangUp = (_request, response) => void response.socket.destroy()

t.test('the path is forwarded byte for byte', async (t) => {
  const { get, post, origin } = await scenario(t)
  for (const path of ['/a//b?u=//c', '/%5B...slug%5D.js', '//a', '/%zz?%', '/a\\b|{c}?d=e+f%20g', '/a/../b']) {
    await get(path)
    await post(path)
    t.same(
      origin.requests.slice(-2).map(({ url }) => url),
      [path, path],
    )
  }
})

t.test('hop-by-hop headers are removed both ways', async (t) => {
  const { get, origin } = await scenario(t)
  origin.answers(
    saying('max-age=60', { connection: 'x-hop', 'x-hop': '1', 'proxy-authenticate': 'Basic', 'x-end': '1' }),
  )
  const sent = { connection: 'x-hop', 'x-hop': '1', te: 'trailers', 'proxy-authorization': 'Basic a', 'x-end': '1' }
  const gone = { 'x-hop': undefined, te: undefined, 'proxy-authorization': undefined, 'proxy-authenticate': undefined }
  for (const _time of [1, 2]) t.has((await get('/a', sent)).headers, { ...gone, 'x-end': '1' })
  t.match(origin.last.headers, { ...gone, 'x-end': '1', host: 'shop.test', via: /^1\.1 larder/ })
})

t.test('forwarding headers from a stranger are replaced, and rewrite headers dropped', async (t) => {
  const { get, origin } = await scenario(t)
  await get('/a', {
    ...FORGED,
    x_forwarded_host: 'forged.test',
    'x-original-url': '/forged',
    'x-rewrite-url': '/forged',
  })
  t.notMatch(origin.last.rawHeaders.join(), /forged|192\.0\.2\.1|https/)
  t.has(origin.last.headers, {
    forwarded: 'for=127.0.0.1;host="shop.test";proto=http',
    'x-forwarded-for': '127.0.0.1',
    'x-forwarded-host': 'shop.test',
    'x-real-ip': '127.0.0.1',
  })
  t.ok((await get('/a')).hit)
})

t.test('a fill drops the underscore twins of the headers that it replaces', async (t) => {
  const { get, origin } = await scenario(t)
  await get('/a', { accept_encoding: 'forged', surrogate_capability: 'forged', if_none_match: 'forged' })
  t.notMatch(origin.last.rawHeaders.join(), 'forged')
})

t.test('what a trusted proxy says of the route is passed on, and keyed', async (t) => {
  const { get, origin } = await scenario(t, { trustedProxies: ['127.0.0.0/8'] })
  await get('/a')
  for (const name of ['forwarded', 'x-forwarded-host', 'x-forwarded-proto', 'x-forwarded-prefix']) {
    const headers = { [name]: name === 'forwarded' ? 'host=other.test' : FORGED[name] }
    t.same([(await get('/a', headers)).hit, (await get('/a', headers)).hit], [false, true], name)
  }
  t.ok((await get('/a', { 'x-forwarded-for': '192.0.2.1' })).hit)
  await get('/b', FORGED)
  t.match(origin.last.headers, { ...FORGED, forwarded: /^for=192/, 'x-forwarded-for': '192.0.2.1, 127.0.0.1' })
})

t.test('redirects are never followed, and the request never chooses the destination', async (t) => {
  const { get, raw, origin } = await scenario(t)
  const bystander = await startOrigin(t)
  origin.answersNext({ status: 302, headers: { location: bystander.url } })
  t.equal((await get('/a')).status, 302)
  await get('/b', { host: new URL(bystander.url).host })
  t.match(await raw(`GET ${bystander.url}/c HTTP/1.1\r\nHost: shop.test\r\nConnection: close\r\n\r\n`), '/c #3')
  t.equal(bystander.count, 0)
  t.notOk((await get('/c')).hit, 'an absolute target is stored under its own host')
})

t.test('a second Host gets 400, and a loop 508', async (t) => {
  const { get, raw, origin, server, reconfigure } = await scenario(t)
  const answer = await raw('GET / HTTP/1.1\r\nHost: a.test\r\nHost: b.test\r\nConnection: close\r\n\r\n')
  t.match(answer, /^HTTP\/1.1 400.*detail=bad-request/s)
  t.equal(origin.count, 0)
  await reconfigure({ origin: { url: server.url } })
  t.match(await get('/a'), { status: 508, cacheStatus: 'detail=loop' })
})

t.test('only a bodiless idempotent request is retried, and only once', async (t) => {
  const { send, origin } = await scenario(t)
  const cases = [
    ['GET', undefined, 1, '200 after 2'],
    ['DELETE', undefined, 1, '200 after 2'],
    ['GET', undefined, 2, '502 after 2'],
    ['POST', undefined, 1, '502 after 1'],
    ['PUT', 'body', 1, '502 after 1'],
  ]
  for (const [method, body, failures, expected] of cases) {
    const before = origin.count
    origin.answersNext(...Array(failures).fill(hangUp))
    const { status } = await send(method, `/${before}`, {}, body)
    t.equal(`${status} after ${origin.count - before}`, expected, method)
  }
})

t.test('the retry goes to another origin', async (t) => {
  const [broken, sound] = [await startOrigin(t, { answer: hangUp }), await startOrigin(t)]
  const { get } = await scenario(t, { origin: { urls: [broken.url, sound.url] } })
  for (const path of ['/a', '/b', '/c']) t.equal((await get(path)).status, 200)
  t.ok(broken.count > 0)
})

t.test('an upload passes through, after 100 Continue', async (t) => {
  const { server, origin } = await scenario(t)
  const body = 'x'.repeat(3_000_000)
  const request = httpRequest(`${server.url}/a`, { method: 'POST', agent: false, headers: { expect: '100-continue' } })
  await once(request, 'continue')
  const [response] = await once(request.end(body), 'response')
  t.equal(await text(response), '/a #1')
  t.ok(origin.last.body === body)
})

t.test('Early Hints reach those who wait on the fetch, and are never stored', async (t) => {
  const proxy = await scenario(t)
  const { get, origin } = proxy
  const link = '</a.css>; rel=preload; as=style'
  origin.answers((_request, response) => {
    response.writeEarlyHints({ link, 'set-cookie': 'early=1' })
    return {}
  })
  async function hints(path, leader) {
    const held = origin.holdsNext()
    const answers = await inTurn(
      proxy,
      () => get(path, leader),
      () => get(path),
    )
    held.release()
    return (await Promise.all(answers)).map(({ informational }) => informational)
  }
  const own = { status: 103, headers: { link, 'set-cookie': ['early=1'] } }
  t.same(await hints('/a', {}), [[own], [{ status: 103, headers: { link } }]])
  t.same(await hints('/b', { cookie: 'session=1' }), [[own], []], 'hints for a request with credentials are its own')
  const hit = await get('/a')
  t.same([hit.hit, hit.informational, hit.headers.link], [true, [], undefined])
})

t.test('trailers pass through, and are not stored', async (t) => {
  const { get, post, origin } = await scenario(t)
  origin.answers((_request, response) => {
    response.writeHead(200, { 'cache-control': 'max-age=60', trailer: 'X-Sum' }).write('body')
    response.addTrailers({ 'x-sum': '7' })
    response.end()
  })
  t.same((await post('/a')).trailers, { 'x-sum': '7' })
  t.same((await get('/a')).trailers, { 'x-sum': '7' })
  const hit = await get('/a')
  t.same([hit.text, hit.trailers, hit.headers.trailer, origin.count], ['body', {}, undefined, 2])
})

t.test('events arrive at once, and the origin sees the client leave', async (t) => {
  const { open, origin } = await scenario(t, { defaults: { ttl: '1h' } })
  const streaming = streamsNext(origin, { 'content-type': 'text/event-stream' }, 'data: 1\n\n')
  const response = await open('/events', { 'accept-encoding': 'gzip' })
  t.equal(String(await once(response, 'data')), 'data: 1\n\n')
  ;(await streaming).write('data: 2\n\n')
  t.equal(String(await once(response, 'data')), 'data: 2\n\n')
  response.destroy()
  await origin.last.closed
})

t.test('an unstorable response is aborted if its client left before it began', async (t) => {
  const { get, open, origin } = await scenario(t)
  for (const method of ['POST', 'GET']) {
    const held = origin.holdsNext((_request, response) => void response.writeHead(200).write('endless'))
    const leaving = new AbortController()
    const answer = open('/a', {}, { method, signal: leaving.signal })
    const request = await held.arrived
    leaving.abort()
    await t.rejects(answer)
    await get('/other')
    held.release()
    await request.closed
  }
})

t.test('an odd header fails that request at most', async (t) => {
  const { get, origin } = await scenario(t)
  const oddities = ['Trailer: X-A', 'X-A: a\x01b', 'X-A: a\x7fb', 'Content-Length: 3', 'Content-Encoding: ,', 'Vary: "']
  for (const [at, line] of oddities.entries()) {
    origin.answers((_request, { socket }) => {
      socket.end(`HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 2\r\n${line}\r\n\r\nok`)
    })
    for (const _time of [1, 2]) t.match(String((await get(`/${at}`)).status), /^(200|502)$/, JSON.stringify(line))
  }
  origin.answers({})
  t.equal((await get('/sound')).status, 200)
})
