import { once } from 'node:events'
import { createServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { setTimeout as pause } from 'node:timers/promises'
import express from 'express'
import t from 'tap'
import { resolveConfig } from '#lib/config/config.js'
import { writerFor } from '#lib/middleware/proxy-client.js'
import { CLIENT_TIMEOUTS } from '#lib/server/limits.js'
import { startServer } from '#lib/server/start.js'
import { createProxy } from '#lib/transport/proxy.js'
import { createClient } from '../support/client.js'
import { freePorts } from '../support/command.js'
import { scenario } from '../support/scenario.js'
import { until } from '../support/waiting.js'
import { acceptWebSockets, dial, eventStream, HANDSHAKE, head, statusesOf } from './support.js'

const GET = head('GET /a HTTP/1.1')
const LARGE = { body: Buffer.alloc(12_000_000, 'x') }
const impatient = (t, timeouts) => scenario(t, {}, { options: { timeouts } })

function endless(_request, response) {
  const chunk = Buffer.alloc(65_536)
  const pour = () => {
    while (response.write(chunk));
  }
  response.writeHead(200, { 'cache-control': 'no-store' }).on('drain', pour)
  pour()
}

t.test('a head that is late gets 408, but an upload that moves takes as long as it likes', async (t) => {
  const { server, origin } = await impatient(t, { head: 1000 })
  const start = performance.now()
  const late = ['', 'GET /a HTTP/1.1\r\nHost: sh', `${GET}GET /b HT`, 'GET /'].map((text) => dial(t, server.url, text))
  const waited = Promise.race(late.map(({ ended }) => ended)).then(() => performance.now() - start)
  const trickle = setInterval(() => late[3].write('a'), 100)
  t.teardown(() => clearInterval(trickle))
  const upload = dial(t, server.url, head('PUT /b HTTP/1.1', 'Content-Length: 8', 'Connection: close'))
  for (const letter of 'abcdefgh') {
    await pause(200)
    upload.write(letter)
  }
  t.same(statusesOf(await upload.ended), [200])
  t.equal(origin.requests.find(({ url }) => url === '/b').body, 'abcdefgh')
  const answers = await Promise.all(late.map(({ ended }) => ended))
  t.same(answers.map(statusesOf), [[408], [408], [200, 408], [408]])
  t.ok((await waited) > 990, 'and none before its time')
  t.equal(CLIENT_TIMEOUTS.head, 30_000)
  t.match(answers[0], 'Cache-Status: Larder')
})

t.test('an idle connection outlasts a minute by default, and is then closed without a word', async (t) => {
  t.equal((await (await scenario(t)).get('/a')).headers['keep-alive'], 'timeout=75')
  const { server } = await impatient(t, { idle: 100 })
  t.same(statusesOf(await dial(t, server.url, GET).ended), [200])
})

t.test('a client that never reads is dropped, and a quiet event stream is not', async (t) => {
  const { server, origin, open } = await impatient(t, { send: 150 })
  origin.answersNext(eventStream, endless)
  const events = await open('/events')
  dial(t, server.url, GET).pause()
  await until(() => origin.count === 2)
  await origin.last.closed
  t.notOk(events.destroyed)
  events.destroy()
})

t.test('a client that half-closes gets its answers', async (t) => {
  const { server, origin } = await scenario(t)
  origin.answers(() => pause(100, LARGE))
  for (const outcome of ['fwd=uri-miss', 'hit']) {
    const answer = await dial(t, server.url).end(GET + GET).ended
    t.same(statusesOf(answer), [200, 200])
    t.ok(answer.slice(0, 1000).includes(`Larder; ${outcome}`))
    t.ok(answer.length > 2 * LARGE.body.length)
  }
  t.same(statusesOf(await dial(t, server.url).end(head('PUT /a HTTP/1.1', 'Content-Length: 5')).ended), [400])
})

t.test('a client that half-closes is waited for, however slow the origin', async (t) => {
  const { server, origin } = await scenario(t)
  origin.answers(async ({ url }, response) => {
    // The proxy looks four times a second whether such a client has left.
    await pause(900)
    if (url === '/hints') response.writeEarlyHints({ link: '</a.css>; rel=preload' })
    if (url !== '/pauses') return { body: 'whole' }
    response.writeHead(200, { 'content-length': 5 }).write('wh')
    await pause(700)
    response.end('ole')
  })
  const requests = [GET, 'GET /old HTTP/1.0\r\n\r\n', head('GET /pauses HTTP/1.1'), head('GET /hints HTTP/1.1')]
  const answers = await Promise.all(requests.map((text) => dial(t, server.url).end(text).ended))
  t.same(answers.map(statusesOf), [[200], [200], [200], [103, 200]])
  for (const answer of answers) t.match(answer, /^HTTP\/1\.1 .*\r\n\r\nwhole$/s)
})

t.test('a client that leaves takes its origin request with it', async (t) => {
  const { server, origin } = await scenario(t)
  origin.answersNext(eventStream)
  const listener = dial(t, server.url, GET)
  await listener.sees('data: first')
  listener.destroy()
  await t.resolves(origin.last.closed, 'during an event stream')

  const held = origin.holdsNext()
  const waiting = dial(t, server.url, head('DELETE /a HTTP/1.1') + head('DELETE /b HTTP/1.1'))
  await held.arrived
  waiting.destroy()
  await origin.last.closed
  t.equal(origin.count, 2, 'and what it had pipelined is not sent')
})

t.test('HTTP/1.0 gets no chunks and no 1xx, and can tell a body that broke off', async (t) => {
  const { server, origin, raw } = await scenario(t)
  let streaming
  origin.answers((_request, response) => {
    response.writeEarlyHints({ link: '</a.css>; rel=preload' })
    streaming = response.writeHead(200, { trailer: 'x-sum' })
    response.write('one ')
  })
  const whole = dial(t, server.url, 'GET /a HTTP/1.0\r\n\r\n')
  await whole.sees('one ')
  streaming.end('two')
  t.match(await whole.ended, /^HTTP\/1\.1 200 OK\r\n.*\r\n\r\none two$/s)
  t.notOk(whole.failure)

  const broken = dial(t, server.url, 'GET /b HTTP/1.0\r\n\r\n')
  await broken.sees('one ')
  streaming.destroy()
  await broken.ended
  t.equal(broken.failure?.code, 'ECONNRESET')

  origin.answers({})
  t.same(statusesOf(await raw('GET /c HTTP/1.0\r\nConnection: keep-alive\r\n\r\nGET /c HTTP/1.0\r\n\r\n')), [200, 200])
})

t.test('header bytes beyond ASCII arrive unchanged', async (t) => {
  const { origin, get } = await scenario(t)
  const value = Buffer.from('attachment; filename="報告é.pdf"').toString('latin1')
  for (const length of [2, 3_000_000]) {
    origin.answers((_request, { socket }) => {
      const lines = [`Content-Length: ${length}`, `Content-Disposition: ${value}`, 'Connection: close']
      socket.end(`HTTP/1.1 200 OK\r\n${lines.join('\r\n')}\r\n\r\n${'x'.repeat(length)}`, 'latin1')
    })
    t.equal((await get(`/${length}`)).headers['content-disposition'], value)
  }
})

t.test('PURGE on the public listener needs the token, and never reaches the origin', async (t) => {
  const { get, send, origin } = await scenario(t, { admin: { listen: '127.0.0.1:0', token: 'secret' } })
  await get('/a')
  t.match(await send('PURGE', '/a'), { status: 403, detail: 'local' })
  t.ok((await get('/a')).hit)
  t.same(JSON.parse((await send('PURGE', '/a', { authorization: 'Bearer secret' })).text), { purged: 1 })
  t.notOk((await get('/a')).hit)
  t.equal(origin.count, 2)
})

t.test('the handler on a server of the user', async (t) => {
  const { server, engine, origin } = await scenario(t)
  const app = express()
  app.use('/json', express.json()).use('/raw', express.raw({ type: '*/*' }))
  const serve = createProxy(engine, server.core.originFor, {})
  app.use('/:first', (incoming, response) => serve(incoming, writerFor(incoming, response)))
  const own = createServer({ maxHeaderSize: 65_536 }, app).listen(0, '127.0.0.1')
  t.teardown(() => own.close())
  await once(own, 'listening')
  const { get, post, raw } = createClient(t, `http://127.0.0.1:${own.address().port}`)
  const json = { 'content-type': 'application/json' }

  t.match(await post('/json/a', json, '{ "a": 1 }'), { status: 500, text: /ahead of any body parser/ })
  t.same(statusesOf(await raw(head('GET /a HTTP/1.1', 'Connection: close', ...Array(1500).fill('X: 1')))), [431])
  t.equal(origin.count, 0)
  for (const path of ['/raw/a', '/unread/a']) {
    t.equal((await post(path, json, '{ "a": 1 }')).status, 200)
    t.same([origin.last.url, origin.last.body], [path, '{ "a": 1 }'])
  }
  origin.answers({ headers: { 'set-cookie': ['a=1', 'b=2'] } })
  t.same((await get('/b')).headers['set-cookie'], ['a=1', 'b=2'])
})

t.test('a drain finishes what is under way, and then closes what never ends', async (t) => {
  const { server, origin, get, open } = await scenario(t)
  acceptWebSockets(t, origin)
  origin.answersNext(LARGE, eventStream)
  await get('/large')
  await until(async () => (await get('/large')).hit)
  const events = await open('/events')
  const webSocket = dial(t, server.url, head('GET /chat HTTP/1.1', ...HANDSHAKE))
  const idle = dial(t, server.url, GET)
  await Promise.all([webSocket.sees('hello'), idle.sees('/a #')])
  const unread = await Promise.all([
    open('/large', { connection: 'close' }),
    createClient(t, server.url).open('/large', { host: 'shop.test' }),
  ])
  const held = origin.holdsNext()
  const slow = get('/slow')
  await held.arrived

  const closed = server.close(60_000)
  for (const url of [server.url, server.adminUrl]) {
    await t.rejects(createClient(t, url).get('/healthz'), { code: 'ECONNREFUSED' })
  }
  held.release()
  t.match(await slow, { status: 200, headers: { connection: 'close' } })
  for (const response of unread) {
    await pause(50)
    t.equal((await buffer(response)).length, LARGE.body.length)
  }
  await t.rejects(buffer(events))
  await Promise.all([closed, webSocket.ended, idle.ended])
})

t.test('a drain is bounded', async (t) => {
  const { server, origin, get } = await scenario(t)
  const held = origin.holdsNext()
  const cut = t.rejects(get('/never'), { code: 'ECONNRESET' })
  await held.arrived
  await server.close(100)
  await cut
})

t.test('a start that fails says why, and leaves nothing open', async (t) => {
  const { origin } = await scenario(t)
  const taken = new URL(origin.url).host
  const [port] = await freePorts(1)
  const free = `127.0.0.1:${port}`
  const start = (settings) =>
    startServer(
      resolveConfig({ origin: origin.url, listen: free, admin: false, log: { level: 'silent' }, ...settings }),
    )

  await t.rejects(start({ listen: taken }), { code: 'runtime', message: /proxy cannot listen .* in use.*--listen/ })
  await t.rejects(start({ admin: { listen: taken } }), { message: /admin API cannot listen .* in use.*--admin/ })
  await t.rejects(start({ workers: 2 }), { code: 'config', message: /^workers: .*`larder` command/ })
  await t.rejects(start({ origin: undefined }), { code: 'config', message: /^origin: is required/ })
  const server = await start({})
  t.same([server.url, server.adminUrl], [`http://${free}`, undefined])
  await server.close()
})
