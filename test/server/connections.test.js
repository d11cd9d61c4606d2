// Timeouts, drains, logs and reloads, on connections whose requests are hits.
import { PassThrough } from 'node:stream'
import { setTimeout as pause } from 'node:timers/promises'
import t from 'tap'
import { resolveConfig } from '#lib/config/config.js'
import { DRAIN_POLL_MS } from '#lib/server/limits.js'
import { until } from '../support/waiting.js'
import { acceptWebSockets, countFastHits, dial, HANDSHAKE, head, loggedScenario, statusesOf } from './support.js'

const GET = head('GET /a HTTP/1.1')
const LARGE_BYTES = 12_000_000

/** A proxy that holds /a. `fastHits` counts the hits that took the fast path. */
async function stocked(t, config, options) {
  const running = await loggedScenario(t, config, options)
  const { engine, origin, server, get } = running
  origin.answers(({ url }) => ({ body: url === '/large' ? Buffer.alloc(LARGE_BYTES) : 'page.' }))
  await get('/a')
  const fastHits = countFastHits(engine)

  /** A connection whose `ask` resolves with the next response. */
  function connect() {
    const socket = dial(t, server.url)
    socket.ask = (request = GET) => {
      const start = socket.text.length
      socket.write(request)
      return until(() => /^.*\r\n\r\npage\.$/s.exec(socket.text.slice(start))?.[0])
    }
    return socket
  }
  return { ...running, connect, fastHits }
}

t.test('an idle connection is closed without a word, and hits keep it open until then', async (t) => {
  const { connect, fastHits } = await stocked(t, {}, { timeouts: { idle: 1000, head: 1000 } })
  const [onlyHits, mixed] = [connect(), connect()]
  await Promise.all([onlyHits.ask(), mixed.ask(head('POST /b HTTP/1.1'))])
  for (let round = 0; round < 15; round++) await Promise.all([onlyHits.ask(), mixed.ask(), pause(160)])
  t.equal(fastHits(), 31)
  for (const socket of [onlyHits, mixed]) {
    t.same(statusesOf(await socket.ended), Array(16).fill(200))
    t.notOk(socket.failure)
  }
})

t.test(
  'a silent connection gets 408, and so does a late head after hits, but a pause between hits does not',
  async (t) => {
    const { connect, fastHits, lines } = await stocked(t, { log: { access: true } }, { timeouts: { head: 1000 } })
    const [silent, late, resting] = [connect(), connect(), connect()]
    await Promise.all([late.ask(), resting.ask()])
    late.write('GET /a HTTP/1.1\r\nHost: sh')
    t.match(await silent.ended, /^HTTP\/1\.1 408 .*Cache-Status: Larder/s)
    t.same(statusesOf(await late.ended), [200, 408])
    await resting.ask()
    t.same(statusesOf(resting.text), [200, 200])
    t.equal(fastHits(), 3)
    const refusal = { status: 408, client: '127.0.0.1' }
    t.match(
      lines.filter(({ status }) => status === 408),
      [refusal, refusal],
    )
  },
)

t.test('a client that never reads is dropped, and holds up neither others nor a drain', async (t) => {
  const { connect, admin, server, fastHits } = await stocked(t, {}, { timeouts: { send: 1000 } })
  await admin.post('/warm', {}, '{"urls": ["/large"]}')
  const stuck = connect().pause()
  stuck.write(head('GET /large HTTP/1.1'))
  await until(() => fastHits() === 1)
  t.match(await connect().ask(), 'Larder; hit')
  let closed = false
  void server.close(60_000).then(() => {
    closed = true
  })
  await t.resolves(until(() => closed))
  t.ok((await stuck.resume().ended).length < LARGE_BYTES)
})

t.test('a drain lets a slow reader have the whole of its hit', async (t) => {
  const { connect, admin, server, fastHits } = await stocked(t)
  await admin.post('/warm', {}, '{"urls": ["/large"]}')
  const slow = connect().pause()
  slow.write(head('GET /large HTTP/1.1'))
  await until(() => fastHits() === 1)
  const closed = server.close(60_000)
  await pause(100)
  const answer = await slow.resume().ended
  t.equal(answer.length - answer.indexOf('\r\n\r\n') - 4, LARGE_BYTES)
  await closed
})

t.test('the access log, events and figures are the same with direct I/O as without', async (t) => {
  async function traces(directIo) {
    const config = { log: { access: true }, trustedProxies: ['127.0.0.1'], rules: [{ path: '/a', ttl: '1m' }] }
    const { connect, engine, server, lines, fastHits } = await stocked(t, config, { directIo })
    const events = []
    engine.events.on('answer', (event) => events.push(event))
    const socket = connect()
    await socket.ask(head('GET /a?token=secret HTTP/1.1'))
    for (const target of ['/a', '/a', '/a?token=secret', '/a']) await socket.ask(head(`GET ${target} HTTP/1.1`))
    for (const client of ['192.0.2.1', '192.0.2.2'])
      await socket.ask(head('GET /a HTTP/1.1', `X-Forwarded-For: ${client}`))
    socket.write(head('GET /a HTTP/1.1', 'If-None-Match: *'))
    await socket.sees(' 304 ')
    t.equal(fastHits(), 7)
    const { hits, misses, bytesSaved, rules } = await server.admin.stats()
    return {
      log: lines.map(({ time, ms, ...line }) => line),
      events: events.map(({ request, rule, status, outcome }) => [request.target, rule.name, status, outcome]),
      metrics: { hits, misses, bytesSaved, byRule: rules.map(({ name, hits }) => [name, hits]) },
    }
  }
  const seen = await traces(true)
  t.strictSame(seen, await traces(false))
  t.has(seen.metrics, { hits: 7, misses: 2, byRule: [['/a', 7]] })
  t.equal(seen.events.length, 8)
  t.match(seen.log.slice(-5), [
    { path: '/a?token=' },
    {},
    { client: '192.0.2.1' },
    { client: '192.0.2.2' },
    { status: 304 },
  ])
})

t.test('after hits, a WebSocket opens, never idles out, and its bytes are never taken for requests', async (t) => {
  const { connect, origin, fastHits } = await stocked(t, {}, { timeouts: { idle: 1000 } })
  acceptWebSockets(t, origin)
  const upgrade = head('GET /chat HTTP/1.1', ...HANDSHAKE)
  const [inTurn, pipelined] = [connect(), connect()]
  pipelined.write(GET + upgrade)
  await inTurn.ask()
  inTurn.write(upgrade)
  await Promise.all([inTurn.sees('hello'), pipelined.sees('hello')])
  await pause(1300)
  for (const socket of [inTurn, pipelined]) {
    socket.write(GET)
    await socket.sees(`hello${GET}`)
    t.same(statusesOf(socket.text), [200, 101])
  }
  t.equal(fastHits(), 2)
})

t.test('a reload counts from the next request on a connection', async (t) => {
  let settings = {}
  const reread = () =>
    resolveConfig({ listen: '127.0.0.1:0', admin: { listen: '127.0.0.1:0' }, origin: origin.url, ...settings })
  const { connect, origin, server, lines, fastHits } = await stocked(t, {}, { reread })
  const socket = connect()
  const request = head('GET /a HTTP/1.1', 'X-Forwarded-Host: other.test')
  /** Each reload comes between two of the very same request, the first of them a fast hit. */
  async function acrossReload(next) {
    await socket.ask(request)
    const before = fastHits()
    await socket.ask(request)
    t.equal(fastHits(), before + 1)
    settings = next
    await server.reload()
    return socket.ask(request)
  }
  t.match(await acrossReload({ log: { access: true } }), 'Larder; hit', 'an entry whose rule is unchanged')
  t.match(lines.at(-1), { path: '/a', cache: /hit/ }, 'the access log')
  t.match(await acrossReload({ trustedProxies: ['127.0.0.1'] }), 'Larder; fwd=', 'a host that is now believed')
  t.equal(origin.last.headers['x-forwarded-host'], 'other.test')
  t.match(await acrossReload({ rules: [{ path: '/a', ttl: '1h' }] }), /max-age=3600.*Larder; fwd=/s, 'a new rule')
  t.match(await acrossReload({ rules: [{ path: '/a', bypass: true }] }), 'detail=rule')
})

t.test('a drain sends a last chunk that was made just before it looked', async (t) => {
  const { connect, engine, server } = await stocked(t)
  const body = new PassThrough()
  engine.respond = () => ({ status: 200, headers: [], body, outcome: {} })
  const socket = connect()
  socket.write(GET)
  body.write('page.')
  await socket.sees('page.')
  const closed = server.close(60_000)
  setImmediate(() => {
    body.end()
    // The drain's timer is then due ahead of the next immediate, which would write the chunk.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3 * DRAIN_POLL_MS)
  })
  t.match(await socket.ended, /page\.\r\n0\r\n\r\n$/)
  await closed
})
