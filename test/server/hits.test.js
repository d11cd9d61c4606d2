import { strictEqual } from 'node:assert'
import { once } from 'node:events'
import { connect } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { rawOrigin } from '../origin/support.js'
import { createClock } from '../support/clock.js'
import { fuzzing } from '../support/fuzz.js'
import { scenario } from '../support/scenario.js'
import { until } from '../support/waiting.js'
import { countFastHits } from './support.js'

const RULES = [
  { path: '/browser', ttl: '1h', browserTtl: '1m' },
  { path: '/moved', ttl: '1h', query: { ignore: ['utm_*'] } },
  { path: '/strip', ttl: '1h', cookies: 'strip' },
]
const cacheable = (headers, body) => ({ headers: { 'cache-control': 'max-age=600', etag: '"v1"', ...headers }, body })
const PAGES = {
  '/small': cacheable({ 'x-word': 'caf\xe9' }, Buffer.from('small')),
  '/text': cacheable({ 'content-type': 'text/html' }, 'text '.repeat(400)),
  '/large': cacheable({}, Buffer.alloc(300_000, 'large')),
  '/varied': cacheable({ vary: 'X-T' }, 'varied'),
  '/empty': { ...cacheable({}, ''), status: 204 },
  '/missing': { ...cacheable({}, 'missing'), status: 404 },
  '/moved': { ...cacheable({ location: '/small' }, ''), status: 301 },
  '/browser': cacheable({}, 'browser'),
  '/strip': cacheable({}, 'strip'),
}

/** A proxy whose cache holds every page, and whose origin lets it store nothing more: it echoes what it was sent. */
async function stocked(t, shared) {
  const running = await scenario(t, { rules: RULES }, shared)
  running.origin.answers(({ url }) => PAGES[url])
  for (const path of Object.keys(PAGES)) for (let time = 0; time < 3; time++) await running.get(path)
  running.origin.answers(({ method, url, rawHeaders, body }) => ({
    status: 429,
    headers: {},
    body: JSON.stringify([method, url, rawHeaders, body]).replace(/larder-\w{8}|127\.0\.0\.1:\d+/g, 'this'),
  }))
  return { ...running, fastHits: countFastHits(running.engine) }
}

async function open({ server }) {
  const socket = connect({ port: new URL(server.url).port, host: '127.0.0.1', noDelay: true })
  const chunks = []
  socket.on('data', (chunk) => chunks.push(chunk)).on('error', () => {})
  await once(socket, 'connect')
  const closed = new Promise((resolve) => socket.once('close', resolve))
  return { socket, closed, received: () => Buffer.concat(chunks).toString('latin1') }
}

/** Sends each piece in a packet of its own, and gives all that came back. */
async function exchange(proxy, pieces) {
  const { socket, closed, received } = await open(proxy)
  for (const piece of pieces) {
    socket.write(piece, 'latin1')
    await nextTurn()
    await nextTurn()
  }
  socket.end()
  await closed
  // Larder's own answers are dated by the real clock.
  return received().replace(/\r\nDate: [^\r]*/gi, '')
}

const get = (path, lines = '') => `GET ${path} HTTP/1.1\r\nHost: shop.test\r\n${lines}\r\n`
const LOOKS_LIKE_A_REQUEST = get('/small')

const path = fc.constantFrom(
  ...Object.keys(PAGES),
  '/moved?utm_source=a',
  '/other',
  '/a/../small',
  '/sm%61ll',
  '/[{|}]"<^>`\\',
)
const headerLine = fc.constantFrom(
  ...[
    'Accept-Encoding: gzip',
    'accept-encoding:gzip;q=0',
    'If-None-Match: "v1"',
    'If-None-Match: \t W/"v1", "v2"  ',
    'If-None-Match: "v0"',
  ],
  ...[
    'Range: bytes=1-3',
    'Cookie: a=1',
    'Cookie: _ga=1',
    'Authorization: Basic eA==',
    'X-T: a',
    'X-T:',
    'Origin: http://a.test',
  ],
  ...[
    'Connection: keep-alive',
    'Content-Length: 0',
    'X-Forwarded-Host: other.test',
    'X-Word: caf\xe9\xa0',
    'If-Match: "v1"',
    'X_T: 1',
  ],
)
const headerLines = fc.array(headerLine, { maxLength: 3 }).map((lines) => lines.map((line) => `${line}\r\n`).join(''))
const ordinary = fc.tuple(path, headerLines).map(([target, lines]) => get(target, lines))
const withBody = fc.constantFrom('POST /write', 'GET /small', 'PUT /write').chain((start) => {
  const head = `${start} HTTP/1.1\r\nHost: shop.test\r\n`
  const size = LOOKS_LIKE_A_REQUEST.length
  return fc.constantFrom(
    `${head}Content-Length: ${size}\r\n\r\n${LOOKS_LIKE_A_REQUEST}`,
    `${head}content-length:0${size} \r\n\r\n${LOOKS_LIKE_A_REQUEST}`,
    `${head}Transfer-Encoding: chunked\r\n\r\n${size.toString(16)}\r\n${LOOKS_LIKE_A_REQUEST}\r\n0\r\n\r\n`,
  )
})
const odd = fc.constantFrom(
  'HEAD /small HTTP/1.1\r\nHost: shop.test\r\n\r\n',
  'GET http://shop.test/small HTTP/1.1\r\nHost: other.test\r\n\r\n',
  `\r\n${get('/small')}`,
  get('/small', 'Host: other.test\r\n'),
  get('/small#part'),
  get('/small', `X-Long: ${'x'.repeat(20_000)}\r\n`),
  get('/small', 'X-Many: 1\r\n'.repeat(120)),
  get('/small', 'Connection: X-T\r\nX-T: a\r\n'),
)
/** After any of these, the connection is over. */
const final = fc.constantFrom(
  get('/small', 'Connection: close\r\n'),
  get('/small', 'Proxy-Connection: close\r\n'),
  'GET /small HTTP/1.0\r\nHost: shop.test\r\n\r\n',
  'GET /small HTTP/1.1\r\nX-T: a\r\n\r\n',
  'GET /small HTTP/1.1\nHost: shop.test\n\n',
  'get /small HTTP/1.1\r\nHost: shop.test\r\n\r\n',
  'GET /small HTTP/1.1\r\nHost : shop.test\r\n\r\n',
  get('/small', 'X-T: a\r\n folded\r\n'),
  get('/small', 'X-T: a\rb\r\n'),
  get('/small', 'X-T: a\0b\r\n'),
  get('/small', 'Content-Length: 0\r\nContent-Length: 5\r\n'),
  get('/small', 'Content-Length: +0\r\n'),
  get('/small', 'Content-Length: 0\r\nTransfer-Encoding: chunked\r\n'),
  'GET /small HTTP/1.1\r\nHost: shop.te',
)
/** A hit with one byte changed. */
const damaged = fc.tuple(fc.nat(), fc.integer({ min: 0, max: 255 })).map(([at, byte]) => {
  const request = get('/small', 'X-T: a\r\n')
  return request.slice(0, at % request.length) + String.fromCharCode(byte) + request.slice((at % request.length) + 1)
})

function cut(text, offsets) {
  const ends = [...new Set([...offsets.map((offset) => offset % (text.length + 1)), text.length])].sort((a, b) => a - b)
  return ends.map((end, at) => text.slice(ends[at - 1] ?? 0, end)).filter(Boolean)
}

t.test('direct reads and writes change no byte of any answer', async (t) => {
  const clock = createClock()
  const on = await stocked(t, { clock })
  const off = await stocked(t, { clock, options: { directIo: false } })
  clock.advance('5s')
  const agree = async (pieces) => {
    const [direct, without] = [await exchange(on, pieces), await exchange(off, pieces)]
    if (direct !== without)
      throw new Error(`With direct I/O:\n${direct.slice(-1500)}\nWithout:\n${without.slice(-1500)}`)
  }

  const requests = fc.array(fc.oneof({ arbitrary: ordinary, weight: 6 }, withBody, odd), { maxLength: 6 })
  const stream = fc
    .tuple(requests, fc.option(fc.oneof(final, damaged), { nil: '' }))
    .map(([list, last]) => [...list, last])
  const pieces = fc.oneof(
    stream,
    fc.tuple(stream, fc.array(fc.nat(), { maxLength: 3 })).map(([list, offsets]) => cut(list.join(''), offsets)),
  )
  await t.resolves(fc.assert(fc.asyncProperty(pieces, agree), fuzzing(300)), 'generated streams')

  const upload = `POST /write HTTP/1.1\r\nHost: shop.test\r\nContent-Length: ${LOOKS_LIKE_A_REQUEST.length}\r\n\r\n${LOOKS_LIKE_A_REQUEST}`
  const text = get('/small') + upload + get('/strip')
  for (let offset = 1; offset < text.length; offset++) await agree(cut(text, [offset]))

  t.ok(on.fastHits() > 100, 'the fast path took part')
  t.equal(off.fastHits(), on.fastHits())
  const counted = ({ engine }) => engine.metrics.all().map(({ hitsByTier, bytesSaved }) => [hitsByTier, bytesSaved])
  t.same(counted(on), counted(off), 'and counted the same')
})

t.test('a prepared reply is the one that any other hit would get', async (t) => {
  const proxy = await stocked(t)
  proxy.clock.advance('5s')
  const property = fc.asyncProperty(
    fc.constantFrom('GET', 'HEAD'),
    path,
    headerLines,
    async (method, target, lines) => {
      fc.pre(!lines.includes('Range'))
      const ask = (more) => exchange(proxy, [get(target, lines + more).replace('GET', method)])
      // Repeated hits can add a coding to the entry.
      await ask('')
      const before = proxy.fastHits()
      const prepared = await ask('')
      fc.pre(proxy.fastHits() > before)
      // A range that cannot be read is ignored, but it keeps the request from a prepared reply.
      strictEqual(await ask('Range: none\r\n'), prepared)
      strictEqual(proxy.fastHits(), before + 1)
    },
  )
  await t.resolves(fc.assert(property, fuzzing(150)))
})

t.test('HEAD, 304, a stale hit and a head in pieces all take the fast path', async (t) => {
  const proxy = await scenario(t, { rules: [{ path: '/a', ttl: '1m', staleWhileRevalidate: '1h' }] })
  const { headers } = await proxy.get('/a')
  const fastHits = countFastHits(proxy.engine)
  t.match(await proxy.head('/a'), { status: 200, hit: true, headers: { 'content-length': '5' } })
  t.match(await proxy.get('/a', { 'if-none-match': headers.etag }), { status: 304, hit: true })
  t.match(await exchange(proxy, [...get('/a')]), /Larder; hit.*\/a #1$/s)
  proxy.clock.advance('2m')
  const refreshed = proxy.next('store')
  t.match(await proxy.get('/a'), { text: '/a #1', detail: 'stale-while-revalidate' })
  await refreshed
  t.equal((await proxy.get('/a')).text, '/a #2')
  t.equal(fastHits(), 5)
})

t.test('any method is forwarded, and so are bytes beyond ASCII in a target', async (t) => {
  const origin = await rawOrigin(t, (socket) => socket.write('HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok'))
  const proxy = await scenario(t, { origin: { url: origin.url } })
  for (const line of ['LIST /v1/keys', 'BAN /', 'GET /?q=k\xc3\xa4se']) {
    t.match(await exchange(proxy, [`${line} HTTP/1.1\r\nHost: shop.test\r\n\r\n`]), /^HTTP\/1\.1 200 .*ok$/s)
    t.ok(origin.heads.at(-1).startsWith(`${line} HTTP/1.1\r\n`), line)
  }
})

t.test('hits are fast again after a miss, and follow the clock and purges', async (t) => {
  const proxy = await stocked(t)
  const { socket, received } = await open(proxy)
  t.teardown(() => socket.destroy())
  const ask = async (path) => {
    const before = received().length
    socket.write(get(path))
    return until(() => /Cache-Status: (.*)\r\n[\s\S]*\r\n\r\n./.exec(received().slice(before))?.[1])
  }
  t.match(await ask('/other'), 'fwd=uri-miss')
  proxy.clock.advance('100s')
  t.equal(await ask('/small'), 'Larder; hit; ttl=500')
  t.equal(proxy.fastHits(), 1)
  await proxy.purge({ url: '/small' })
  t.match(await ask('/small'), 'fwd=uri-miss')
})

t.test('a client that does not read is sent everything, in order, once it does', async (t) => {
  const proxy = await stocked(t)
  const { socket, closed, received } = await open(proxy)
  socket.pause().write((get('/large') + get('/small')).repeat(100) + get('/missing', 'Connection: close\r\n'))
  await until(() => proxy.fastHits() > 0)
  t.ok(proxy.fastHits() < 200, 'the server stops at a full socket')
  socket.resume()
  await closed
  const bodies = received()
    .split(/HTTP\/1\.1 [\s\S]*?\r\n\r\n/)
    .slice(1)
  t.same(
    bodies.map((body) => body.length),
    [...Array(100).fill([300_000, 5]).flat(), 7],
  )
})

t.test('a drain closes connections that have had only hits', async (t) => {
  const proxy = await stocked(t)
  const { socket, closed, received } = await open(proxy)
  socket.write(get('/small'))
  await until(() => received().endsWith('small'))
  t.equal(proxy.fastHits(), 1)
  await Promise.all([proxy.close(), closed])
  t.ok(socket.destroyed)
})
