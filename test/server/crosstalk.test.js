// All sockets share one buffer for reading and one for writing. No byte of either may reach the wrong client.
import { createHash } from 'node:crypto'
import { connect } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { connect as connectTls } from 'node:tls'
import fc from 'fast-check'
import t from 'tap'
import { fuzzing } from '../support/fuzz.js'
import { scenario } from '../support/scenario.js'
import { head, record, secureScenario } from './support.js'

const CLIENTS = 12
/** These lie on both sides of each size at which a body is written in another way. */
const SIZES = [0, 1, 900, 16_384, 16_385, 70_000, 300_000]

const digest = (text) => createHash('sha256').update(text).digest('hex')
const contentOf = (path) => ''.padEnd(Number(path.split('/')[2]), path)

const step = fc.record({
  kind: fc.constantFrom('hit', 'hit', 'hit', 'pass', 'upload', 'chunks'),
  size: fc.constantFrom(...SIZES),
  cut: fc.nat(),
})

function requestAndBody({ kind, size }, client) {
  const path = `/${kind}/${size}/${client}`
  const content = contentOf(path)
  const post = (framing, body) => [head(`POST ${path} HTTP/1.1`, framing) + body, digest(content)]
  if (kind === 'upload') return post(`Content-Length: ${size}`, content)
  if (kind === 'chunks')
    return post('Transfer-Encoding: chunked', `${size > 0 ? `${size.toString(16)}\r\n${content}\r\n` : ''}0\r\n\r\n`)
  return [head(`GET ${path} HTTP/1.1`), content]
}

function bodiesOf(text) {
  const bodies = []
  for (let at = 0; at < text.length; ) {
    const start = text.indexOf('\r\n\r\n', at) + 4
    const [, length] = /^HTTP\/1\.1 200 .*content-length: (\d+)/is.exec(text.slice(at, start))
    at = start + Number(length)
    bodies.push(text.slice(start, at))
  }
  return bodies
}

/** Pipelines all its requests in pieces, and reads nothing until then, so that its responses back up. */
async function converse(socket, steps, client) {
  const pairs = steps.map((each) => requestAndBody(each, client))
  socket.pause()
  for (const [index, [request]] of pairs.entries()) {
    const cut = steps[index].cut % request.length
    socket.write(request.slice(0, cut))
    await nextTurn()
    socket.write(request.slice(cut))
  }
  socket.write(head('GET /hit/0/last HTTP/1.1', 'Connection: close'))
  const received = bodiesOf(await socket.resume().ended)
  return { received: received.map(digest), expected: [...pairs.map(([, body]) => body), ''].map(digest) }
}

for (const [name, start] of Object.entries({ plain: scenario, TLS: secureScenario })) {
  t.test(`clients that pipeline side by side each get their own bytes, in order (${name})`, async (t) => {
    const { origin, server, ca } = await start(t)
    origin.answers(({ method, url, body }) => ({
      headers: { 'cache-control': url.startsWith('/hit') ? 'max-age=600' : 'no-store' },
      body: method === 'POST' ? digest(body) : contentOf(url),
    }))
    const address = { host: '127.0.0.1', port: new URL(server.url).port, noDelay: true }
    const { seed, numRuns } = fuzzing(1)
    const steps = fc.noBias(fc.array(step, { minLength: 40, maxLength: 40 }))
    for (let round = 0; round < numRuns; round++) {
      const conversations = fc
        .sample(steps, { seed: seed + round, numRuns: CLIENTS })
        .map((each, client) =>
          converse(record(t, ca ? connectTls({ ...address, ca }) : connect(address)), each, client),
        )
      for (const { received, expected } of await Promise.all(conversations)) t.same(received, expected)
      origin.requests.length = 0
    }
  })
}
