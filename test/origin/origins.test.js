import dns from 'node:dns'
import { copyFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import t from 'tap'
import { Cancellation } from '#lib/util/cancellation.js'
import { startOrigin } from '../support/origin.js'
import { scenario } from '../support/scenario.js'
import { until } from '../support/waiting.js'
import {
  certify,
  holdDeadlines,
  listen,
  openAt,
  openOrigins,
  rawOrigin,
  readWhole,
  skipTime,
  temporaryFolder,
  UNTIL_TOLD,
} from './support.js'

const named = (t, ...names) => Promise.all(names.map((body) => startOrigin(t, { answer: { body } })))
const urlsOf = (origins) => origins.map(({ url }) => url)
const echo = (request, response) => response.end(`${request.headers.host} ${request.url}`)

async function turns(ask, count, options) {
  let names = ''
  for (let turn = 0; turn < count; turn++) names += (await ask('/', options)).text
  return names
}

/** Resolves every name to what `address()` gives, until the test ends. With no address it never answers. */
function stubLookup(t, address) {
  t.capture(dns, 'lookup', (_name, options, done) => {
    if (address() === undefined) return
    const answer = options.all ? [[{ address: address(), family: 4 }]] : [address(), 4]
    setImmediate(done, null, ...answer)
  })
}

t.test('servers take turns, and one that refuses is left out for a while', async (t) => {
  const skip = skipTime(t)
  const [a, b, c] = await named(t, 'a', 'b', 'c')
  const { ask, log } = openOrigins(t, urlsOf([a, b, c]))
  await b.stop()
  t.equal(await turns(ask, 3), 'acc', 'its request is retried on the next')
  t.equal(await turns(ask, 4, { method: 'POST' }), 'acac', 'so writes do not meet it')
  skip(5000)
  t.equal(await turns(ask, 4, { method: 'POST' }), 'acac', 'nor is one risked on trying it')
  t.equal(await turns(ask, 5), 'accac', 'one request tries it after its rest')
  t.match(log, [/ECONNREFUSED.*marked as down/])
  await b.restart()
  skip(5000)
  t.equal(await turns(ask, 6), 'abcabc')
  t.same(log.slice(1), [`The origin ${b.url} is up again.`])

  await b.stop()
  await turns(ask, 3)
  await b.restart()
  skip(60_000)
  t.equal(await turns(ask, 3, { method: 'POST' }), 'abc', 'with only writes, it still comes back')
})

t.test('a server that hangs is left out after three requests, and one that answers 500 is not', async (t) => {
  const [a, b] = await named(t, 'a', 'b')
  a.answers(holdDeadlines(t))
  b.answers({ status: 500, body: 'b' })
  const { ask } = openOrigins(t, { urls: urlsOf([a, b]), timeouts: { firstByte: UNTIL_TOLD } })
  t.equal(await turns(() => ask().catch(() => ({ text: '-' })), 9), '-b-b-bbbb')
})

t.test('when all are down, they are still tried', async (t) => {
  const [a, b] = await named(t, 'a', 'b')
  const { ask, log } = openOrigins(t, urlsOf([a, b]))
  await Promise.all([a.stop(), b.stop()])
  await t.rejects(ask(), { kind: 'failed' })
  t.equal(log.length, 2)
  await a.restart()
  t.equal(await turns(ask, 3), 'aaa')
})

t.test('health checks take a server out, and bring it back', async (t) => {
  const [a, b] = await named(t, 'a', 'b')
  const healthCheck = { path: '/up', interval: '10ms' }
  const { ask, log, origins } = openOrigins(t, { urls: [`${a.url}/app`, b.url], healthCheck })
  a.answers({ status: 503, body: 'a' })
  await until(() => log.length === 1)
  t.match(log[0], 'answered 503 to its health check, /app/up')
  t.equal(await turns(ask, 3), 'bbb')
  b.answers({ status: 404, body: 'b' })
  await until(() => log.length === 2)
  t.equal(await turns(ask, 4), 'abab', 'with all down, all are tried')
  a.answers({ body: 'a' })
  await until(() => log.length === 3)
  t.equal(await turns(ask, 3), 'aaa')

  await origins.destroy()
  await pause(50)
  const { count } = a
  await pause(100)
  t.equal(a.count, count, 'they end with the origins')
  await t.rejects(ask(), { kind: 'cancelled' })
})

t.test('the connect deadline covers the lookup and TLS, and leads to the retry', async (t) => {
  const mute = await rawOrigin(t, () => {})
  const [good] = await named(t, 'good')
  const timeouts = { connect: '200ms' }
  const stuck = `https://127.0.0.1:${mute.port}`
  const late = { kind: 'timeout', message: /took no connection within 200 ms/ }
  await t.rejects(openOrigins(t, { url: stuck, timeouts }).ask(), late)
  await until(() => mute.openSockets() === 0)

  const pass = holdDeadlines(t)
  const retried = openOrigins(t, { urls: [stuck, good.url], timeouts: { connect: UNTIL_TOLD } }).ask()
  await until(() => mute.openSockets() === 1)
  pass()
  t.equal((await retried).text, 'good')

  stubLookup(t, () => undefined)
  await t.rejects(openOrigins(t, { url: 'http://app.test', timeouts }).ask(), late)
})

t.test('a Unix socket, a prefix and each kind of hostHeader', async (t) => {
  const socketPath = join(temporaryFolder(t), 'app.sock')
  await listen(t, createServer(echo), { path: socketPath })
  const seen = async (settings) => (await openOrigins(t, { socketPath, ...settings }).ask('/a//b?u=//c')).text
  t.equal(await seen({}), 'shop.test /a//b?u=//c')
  t.equal(await seen({ url: 'http://app.test:81/v1/', hostHeader: 'origin' }), 'app.test:81 /v1/a//b?u=//c')
  t.equal(await seen({ hostHeader: 'www.test' }), 'www.test /a//b?u=//c')
  await t.rejects(seen({ socketPath: `${socketPath}.gone` }), { message: /app\.sock\.gone failed: .*ENOENT/ })
})

t.test('https is verified against the configured name', async (t) => {
  const forName = certify(t, 'DNS:shop.test')
  const forAddress = certify(t, 'IP:127.0.0.1')
  const tell = (request, response) => response.end(`${request.headers.host} ${request.socket.servername}`)
  const byName = await listen(t, createSecureServer(forName.pair, tell))
  const byAddress = await listen(t, createSecureServer(forAddress.pair, tell))
  const at = ({ port }, settings) => openOrigins(t, { url: `https://127.0.0.1:${port}`, ...settings })

  const { ask } = at(byAddress, { ca: forAddress.ca, hostHeader: 'preserve' })
  for (const host of ['a.test', 'b.test', 'a.test']) t.equal((await ask('/', { host })).text, `${host} false`)
  t.equal(byAddress.sockets.length, 1, 'a change of Host needs no new connection')

  const chosen = at(byName, { ca: forName.ca, hostHeader: 'preserve' }).ask('/', { host: 'shop.test' })
  await t.rejects(chosen, { message: /does not match/ }, 'a request cannot choose the name')
  t.equal((await at(byName, { ca: forName.ca, hostHeader: 'shop.test:8' }).ask()).text, 'shop.test:8 shop.test')
  await t.rejects(at(byAddress, {}).ask(), { message: /certificate/ }, 'an unknown authority')
  await t.rejects(at(byAddress, { ca: forName.ca }).ask(), { kind: 'failed' }, 'another authority')

  stubLookup(t, () => '127.0.0.1')
  const url = `https://shop.test:${byName.port}`
  const answer = await openOrigins(t, { url, ca: forName.ca }).ask('/', { host: 'other.test' })
  t.equal(answer.text, `shop.test:${byName.port} shop.test`)
})

t.test('a name whose address changes', async (t) => {
  const skip = skipTime(t)
  const saying = (text) => createServer((_request, response) => response.end(text))
  const { port } = await listen(t, saying('1'))
  const second = await listen(t, saying('2'), { host: '127.0.0.2', port }).catch(() => undefined)
  if (second === undefined) return t.pass('this system has only one loopback address', { skip: true })
  let address = '127.0.0.2'
  stubLookup(t, () => address)
  const { ask } = openOrigins(t, `http://app.test:${port}`)
  t.equal(await turns(ask, 1), '2')
  address = '127.0.0.1'
  skip(61_000)
  t.match(await turns(ask, 3), /11$/, 'a busy connection does not keep the old address for ever')
  address = '127.0.0.2'
  const other = openOrigins(t, `http://app.test:${port}`)
  await other.ask()
  address = '127.0.0.1'
  await second.stop()
  t.equal(await turns(other.ask, 1), '1', 'a new connection goes to the new address')
})

t.test('maxConnections', async (t) => {
  const [origin] = await named(t, 'a')
  let connections = 0
  origin.server.on('connection', () => connections++)
  const { ask } = openOrigins(t, { url: origin.url, maxConnections: 2 })
  const burst = () => Promise.allSettled(Array.from({ length: 20 }, () => ask()))
  await origin.stop()
  await burst()
  await origin.restart()
  t.ok((await burst()).every(({ value }) => value?.text === 'a'))
  t.equal(connections, 2, 'the limit holds after an outage too')

  const held = [origin.holdsNext(), origin.holdsNext()]
  const busy = [ask(), ask()]
  const gone = new Cancellation()
  const queued = Array.from({ length: 10_000 }, () => ask('/queued', { gone }).catch((error) => error.kind))
  await t.rejects(ask(), { message: /10000 requests waiting/ })
  gone.cancel()
  t.same([...new Set(await Promise.all(queued))], ['cancelled'])
  const last = ask()
  for (const { release } of held) release()
  await Promise.all([...busy, last])
  t.equal(origin.count, 23, 'those who left the queue are never sent')
})

t.test('the wait for a connection counts toward firstByte', async (t) => {
  const origin = await rawOrigin(t, (socket) => socket.write('HTTP/1.1 200 OK\r\n\r\n'))
  const pass = holdDeadlines(t)
  const { open, log } = openOrigins(t, { url: origin.url, maxConnections: 1, timeouts: { firstByte: UNTIL_TOLD } })
  await open()
  const late = { kind: 'timeout', message: /"maxConnections" free/ }
  const refused = [1, 2, 3].map(() => t.rejects(open(), late))
  pass()
  await Promise.all(refused)
  t.same(log, [], 'and is not held against the server')
})

t.test("a rule's own origin", async (t) => {
  const [api] = await named(t, 'api')
  const { get } = await scenario(t, { rules: [{ path: '/api/*', origin: `${api.url}/v2` }] })
  t.equal((await get('/api/a')).text, 'api')
  t.equal(api.last.url, '/v2/api/a')
  t.equal((await get('/a')).text, '/a #1')
})

t.test('a retired origin finishes its requests, retries them, and keeps no connection', async (t) => {
  const [old, next] = await named(t, 'old', 'next')
  const { ask, configure, origins } = openOrigins(t, old.url)
  const retired = origins.for({})
  configure({ origin: old.url })
  t.equal(origins.for({}), retired, 'an origin that has not changed is kept')

  const held = [old.holdsNext(), old.holdsNext((_request, response) => void response.destroy())]
  const underWay = [ask(), ask()]
  await Promise.all(held.map(({ arrived }) => arrived))
  await ask()
  configure({ origin: next.url })
  t.equal((await ask()).text, 'next')
  for (const { release } of held) release()
  t.match(await Promise.all(underWay), [{ text: 'old' }, { text: 'old' }])
  t.equal((await readWhole(await openAt(retired))).text, 'old', 'a late request')
  await until(() => new Promise((resolve) => old.server.getConnections((_error, count) => resolve(count === 0))))

  const { arrived } = old.holdsNext()
  const stuck = openAt(retired)
  await arrived
  configure({ origin: next.url })
  void origins.destroy()
  await t.rejects(stuck, { kind: 'cancelled' }, 'destroy reaches it')
})

t.test('a reload rereads the ca file, and a bad one changes nothing', async (t) => {
  const [right, wrong] = [certify(t, 'IP:127.0.0.1'), certify(t, 'IP:127.0.0.1')]
  const { port } = await listen(t, createSecureServer(right.pair, echo))
  const ca = join(temporaryFolder(t), 'ca.pem')
  const origin = { url: `https://127.0.0.1:${port}`, ca }
  copyFileSync(right.ca, ca)
  const { ask, configure } = openOrigins(t, origin)
  t.equal((await ask()).status, 200)

  const [watched] = await named(t, 'watched')
  const withCheck = { origin: { url: watched.url, healthCheck: { interval: '5ms' } }, rules: [{ path: '/a', origin }] }
  writeFileSync(ca, 'not a certificate')
  t.throws(() => configure(withCheck), /holds no PEM certificate/)
  t.throws(() => configure({ origin: { ...origin, ca: `${ca}.gone` } }), /cannot be read: ENOENT/)
  t.equal((await ask()).status, 200)
  await pause(50)
  t.equal(watched.count, 0, 'no health check was left running')

  copyFileSync(wrong.ca, ca)
  configure({ origin })
  await t.rejects(ask(), { kind: 'failed' }, 'an authority that was removed is no longer trusted')
})
