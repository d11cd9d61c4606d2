import { once } from 'node:events'
import { truncateSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import t from 'tap'
import { dial, head, record, statusesOf } from '../server/support.js'
import { createFolder, runCommand, startCommand } from '../support/command.js'
import { startOrigin } from '../support/origin.js'

// The edge of each limit is tested beside the code that has it. Here one command, with the default settings and a
// small heap, gets the defaults' own edges and input far past every limit, and has to outlive it all.
const MB = 1024 * 1024
const env = { NODE_OPTIONS: '--max-old-space-size=96' }
/** A new object each time: tap takes the timeout out of the one that it is given. */
const inTime = () => ({ timeout: 60_000 })
const STORABLE = { 'cache-control': 'max-age=600' }
const html = (body) => ({ headers: { ...STORABLE, 'content-type': 'text/html' }, body })
const include = (src) => `<esi:include src="${src}"/>`

const origin = await startOrigin(t)
const larder = await startCommand(t, { origin: origin.url, rules: [{ path: '/esi/*', esi: true }] }, { env })
const { get } = larder

/** Writes `start`, and then `piece` again and again, until the other side closes. Gives how much it took. */
async function flood(socket, start, piece) {
  const closed = new Promise((resolve) => socket.once('close', resolve))
  socket.on('error', () => {}).write(start)
  while (socket.writable && socket.bytesWritten < 1024 * MB) {
    if (!socket.write(piece)) await Promise.race([once(socket, 'drain').catch(() => {}), closed])
  }
  return socket.bytesWritten
}

const floodAt = (t, url, start, piece) => {
  const socket = record(t, connect(new URL(url).port, '127.0.0.1'))
  return flood(socket, start, piece).then(() => socket.ended)
}

// These two take half a minute of waiting, which the other tests fill.
const unfinished = head('GET /late HTTP/1.1', 'Connection: close').slice(0, -2)
const [slow, tooSlow] = [dial(t, larder.url, unfinished), dial(t, larder.url, unfinished)]
void pause(25_000).then(() => slow.write('\r\n'))

t.test('a request head that never ends gets 431', inTime(), async (t) => {
  for (const piece of ['x'.repeat(65_536), 'x\r\nA: '.repeat(10_000)])
    t.same(statusesOf(await floodAt(t, larder.url, `${unfinished}A: `, piece)), [431])
})

t.test('an admin body that never ends gets 413', inTime(), async (t) => {
  const start = 'POST /purge HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n'
  t.same(statusesOf(await floodAt(t, larder.adminUrl, start, `10000\r\n${' '.repeat(65_536)}\r\n`)), [413])
})

t.test('an origin head that never ends is a 502', inTime(), async (t) => {
  for (const piece of ['x'.repeat(65_536), 'x\r\nA: '.repeat(10_000)]) {
    let taken
    origin.answersNext((_request, { socket }) => {
      taken = flood(socket, 'HTTP/1.1 200 OK\r\nA: ', piece)
    })
    t.equal((await get('/endless-head')).status, 502)
    t.ok((await taken) < 64 * MB, 'and the origin is cut off')
  }
})

t.test('by default a body of 16MB is stored, and one byte more streams through', inTime(), async (t) => {
  origin.answers(({ url }) => ({ body: Buffer.alloc(Number(url.slice(1))) }))
  for (const size of [16 * MB, 16 * MB + 1]) {
    await get(`/${size}`)
    const { bytes, hit } = await get(`/${size}`)
    t.same([bytes.length, hit], [size, size === 16 * MB])
  }
})

t.test('thousands of ranges get the body once', inTime(), async (t) => {
  origin.answers({ body: Buffer.alloc(MB) })
  for (const ranges of [Array(15_000).fill('0-'), Array.from({ length: 5000 }, (_, at) => `${at}-${at}`)]) {
    const { status, bytes } = await get('/ranged', { range: `bytes=${ranges}` })
    t.same([status, bytes.length], [200, MB])
  }
})

t.test('hundreds of variants leave 64', inTime(), async (t) => {
  origin.answers({ headers: { ...STORABLE, vary: 'x-v' } })
  for (let value = 0; value < 300; value++) await get('/varied', { 'x-v': `${value}`.padEnd(30_000, 'v') })
  t.equal(JSON.parse((await larder.admin.get('/entries?prefix=/varied')).text).entries.length, 64)
})

t.test('includes that multiply at every level cost 256 fetches', inTime(), async (t) => {
  origin.answers(({ url }) => html(Array.from({ length: 200 }, (_, at) => include(`${url}/${at}`)).join('')))
  const before = origin.count
  t.equal((await get('/esi/tree')).status, 200)
  t.ok(origin.count - before <= 1 + 256)
})

t.test('a page of 100,000 includes gets the first 256', inTime(), async (t) => {
  origin.answers(({ url }) => html(url === '/x' ? 'x' : include('/x').repeat(100_000)))
  t.equal((await get('/esi/many')).text, 'x'.repeat(256))
})

t.test('the fragments of a page stop at 64MB', inTime(), async (t) => {
  origin.answers(({ url }) => html(url === '/large' ? Buffer.alloc(4 * MB, 'x') : include('/large').repeat(256)))
  const { status, bytes } = await get('/esi/large')
  t.equal(status, 200)
  t.ok(bytes.length <= 64 * MB, `it had ${bytes.length} bytes`)
})

t.test('a config file of a gigabyte is refused unread', inTime(), async (t) => {
  const cwd = createFolder(t, { 'proxy.config.json': '{' })
  truncateSync(join(cwd, 'proxy.config.json'), 1024 * MB)
  t.match(await runCommand(t, ['check'], { cwd, env }), { code: 2, stderr: /4MB/ })
})

t.test('a request head has 30 seconds', inTime(), async (t) => {
  t.same([statusesOf(await slow.ended), statusesOf(await tooSlow.ended)], [[200], [408]])
})

t.test('the command has outlived it all', inTime(), async (t) => {
  t.match(await larder.stop(), { code: 0, stderr: /^$/ })
})
