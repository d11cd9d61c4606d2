import { once } from 'node:events'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import t from 'tap'
import { rawOrigin } from '../origin/support.js'
import { scenario } from '../support/scenario.js'
import { until } from '../support/waiting.js'
import { dial, head, record, secureScenario, statusesOf } from './support.js'

const EXPECT = 'Expect: 100-continue'
const PUT = 'PUT /a HTTP/1.1'
const OK = 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok'
const REFUSAL = 'HTTP/1.1 401 No\r\nContent-Length: 3\r\n\r\nno.'

async function against(t, script, settings) {
  const origin = await rawOrigin(t, script)
  return { ...(await scenario(t, { origin: { url: origin.url, ...settings } })), origin }
}

t.test('the origin decides on 100 Continue, and the connection goes on', async (t) => {
  const { server, origin } = await scenario(t)
  const name = 'attachment; filename="caf\xe9.txt"'
  const framings = [
    [['Content-Length: 2', `Content-Disposition: ${name}`, 'Trailer: X-Sum'], 'ok'],
    [['Transfer-Encoding: chunked', `Content-Disposition: ${name}`], '2\r\nok\r\n0\r\n\r\n'],
  ]
  const socket = dial(t, server.url)
  for (const [lines, body] of framings) {
    socket.text = ''
    socket.write(head('GET /ahead HTTP/1.1') + head('DELETE /a//b HTTP/1.1', EXPECT, ...lines), 'latin1')
    await socket.sees('100 Continue')
    t.match(origin.last, { url: '/a//b', headers: { expect: '100-continue', 'content-disposition': name } })
    socket.write(body)
    await socket.sees('/a//b #')
    t.same(statusesOf(socket.text), [200, 100, 200])
    t.equal(origin.last.body, 'ok')
  }
  socket.write(head('GET /bodiless HTTP/1.1', EXPECT))
  await socket.sees('/bodiless #')
  t.notOk(origin.last.headers.expect, 'with no body there is nothing to ask')
})

t.test('a refusal reaches the client before it uploads, and ends both connections', async (t) => {
  const { raw, origin } = await against(t, (socket) => socket.write(`HTTP/1.1 103 X\r\nLink: </a>\r\n\r\n${REFUSAL}`))
  const answer = await raw(head(PUT, EXPECT, 'Content-Length: 1000000'))
  t.same(statusesOf(answer), [103, 401])
  t.match(answer, /Cache-Status: Larder; fwd=method.*Connection: close\r\n\r\nno\.$/s)
  await until(() => origin.openSockets() === 0)
})

t.test('a client need not wait, and an origin need not say 100', async (t) => {
  const { server, origin } = await against(t, (socket) => socket.once('data', () => socket.write(OK)))
  const socket = dial(t, server.url, head(PUT, EXPECT, 'Content-Length: 2'))
  await until(() => origin.heads.length === 1)
  socket.write('up')
  t.same(statusesOf(await socket.ended), [200])
})

t.test('an origin that fails while a client waits to upload', async (t) => {
  const cases = [
    ['a reset', (socket) => socket.resetAndDestroy(), 502],
    ['another protocol', (socket) => socket.write('SSH-2.0\r\n'), 502],
    ['a 101', (socket) => socket.write('HTTP/1.1 101 X\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n'), 502],
    ['silence', () => {}, 504],
  ]
  const request = head(PUT, EXPECT, 'Content-Length: 2')
  for (const [name, script, status] of cases) {
    const { raw, origin } = await against(t, script, { timeouts: { firstByte: status === 504 ? '200ms' : '20s' } })
    t.same(statusesOf(await raw(request)), [status], name)
    await until(() => origin.openSockets() === 0)
    await origin.stop()
    t.same(statusesOf(await raw(request)), [502], 'and then no connection')
  }
})

t.test('the answer to such an upload streams, with its trailers, or visibly breaks off', async (t) => {
  const { post, origin } = await scenario(t, { origin: { maxConnections: 1 } })
  const body = 'x'.repeat(5_000_000)
  origin.answersNext(
    {},
    (_request, response) => {
      response.writeHead(200, { trailer: 'x-sum' }).addTrailers({ 'x-sum': '7' })
      response.end(body)
    },
    (_request, response) => void response.write('half', () => response.destroy()),
  )
  const upload = () => post('/a', { expect: '100-continue' }, body)
  await post('/a')
  const { bytes, trailers } = await upload()
  t.same([origin.last.body.length, bytes.length, trailers], [body.length, body.length, { 'x-sum': '7' }])
  await t.rejects(upload(), { code: 'ECONNRESET' })
  t.equal((await post('/a')).status, 200, 'the one connection is free again')
})

t.test('the trailers of an upload reach the origin, but for those that no header could be', async (t) => {
  const plain = await scenario(t)
  const secure = await secureScenario(t)
  for (const { origin } of [plain, secure])
    origin.answers((request, { req }) => ({ body: `${request.body} ${req.rawTrailers}` }))

  const lines = ['Transfer-Encoding: chunked', 'Trailer: x-sum', 'Connection: close']
  const trailers = 'x-sum: 7\r\nX-Forwarded-For: 10.0.0.1\r\nX_Original_URL: /b\r\nHost: other.test\r\n'
  t.match(await plain.raw(`${head(PUT, ...lines)}2\r\nok\r\n0\r\n${trailers}\r\n`), /\r\n\r\nok x-sum,7$/)
  t.has(plain.origin.last.headers, { trailer: 'x-sum', expect: undefined })

  const upload = secure.stream('/a', { ':method': 'PUT', trailer: 'x-sum' }, { waitForTrailers: true })
  upload.once('wantTrailers', () => upload.sendTrailers({ 'x-sum': '7', 'x-real-ip': '10.0.0.1' }))
  t.equal(await text(upload.end('ok')), 'ok x-sum,7', 'over HTTP/2 too')
})

t.test('a client that is still uploading gets the answer that ends its connection', async (t) => {
  const { server } = await against(t, (socket) => socket.write(REFUSAL))
  for (const line of [EXPECT, 'Connection: close']) {
    const socket = record(t, connect({ port: new URL(server.url).port, host: '127.0.0.1', allowHalfOpen: true }))
    socket.write(`${head(PUT, line, 'Content-Length: 1000001')}x`)
    await once(socket, 'end')
    // A socket that was closed answers the first of these with a reset.
    for (let part = 0; part < 10; part++) await new Promise((resolve) => socket.write('x'.repeat(100_000), resolve))
    t.same(statusesOf(await socket.end().ended), [401], line)
    t.notOk(socket.failure, line)
  }
})

t.test('over HTTP/2 too, a refusal comes before the upload', async (t) => {
  const origin = await rawOrigin(t, (socket) => socket.write(REFUSAL))
  const { stream } = await secureScenario(t, { origin: { url: origin.url } }, { timeouts: { send: 500 } })
  const upload = stream('/a', { ':method': 'PUT', expect: '100-continue' })
  upload.on('continue', () => t.fail('it was asked for its body'))
  const closed = new Promise((resolve) => upload.once('close', resolve))
  const [[headers], body] = await Promise.all([
    once(upload, 'response'),
    text(upload.iterator({ destroyOnReturn: false })),
  ])
  t.same([headers[':status'], body], [401, 'no.'])
  await t.resolves(closed, 'and a stream that the client leaves open is closed')
})
