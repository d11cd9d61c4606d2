// What a server of `node:http` makes of a byte stream, to compare Larder's reader with.
import { createServer, METHODS } from 'node:http'
import { Duplex } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'

const server = createServer({ maxHeaderSize: 64 * 1024, insecureHTTPParser: false })
server.maxHeadersCount = 0
server.on('request', (incoming, response) => incoming.socket.emit('accepted', incoming, response))
server.on('clientError', (error, socket) => socket.emit('refused', error))

/**
 * Gives the requests that Node.js accepts in `text`, and why it refused the rest. The text arrives one byte at a time,
 * so that each whole request has its `end`.
 */
export async function readWithNode(text) {
  const accepted = []
  let refusal
  const socket = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() })
  socket.on('accepted', (incoming, { shouldKeepAlive }) => {
    const pieces = []
    accepted.push({ incoming: incoming.on('data', (bytes) => pieces.push(bytes)), shouldKeepAlive, pieces })
  })
  socket.on('refused', ({ reason }) => {
    refusal ??= reason
  })
  server.emit('connection', socket)

  const bytes = Buffer.from(text, 'latin1')
  for (let at = 0; at < bytes.length && refusal === undefined; at++) {
    socket.emit('data', bytes.subarray(at, at + 1))
    const latest = accepted.at(-1)
    if (latest?.incoming.complete) latest.end ??= at + 1
  }
  await nextTurn()
  socket.destroy()
  const requests = accepted.map(({ incoming, shouldKeepAlive, pieces, end }) => ({
    method: incoming.method,
    target: incoming.url,
    minorVersion: incoming.httpVersionMinor,
    headers: incoming.rawHeaders,
    keepAlive: shouldKeepAlive,
    body: Buffer.concat(pieces).toString('latin1'),
    trailers: incoming.rawTrailers,
    end,
  }))
  return { requests, refusal }
}

/**
 * Larder accepts any method token, and bytes above 0x7f in a target. This replaces those in `text` and in the
 * `requests` that Larder read from it, so that Node.js can judge all the rest.
 */
export function withoutExceptions(text, requests) {
  let plain = ''
  let taken = 0
  const expected = requests.map(({ start, end, ...request }) => {
    const sent = `${request.method} ${request.target}`
    if (!text.startsWith(sent, start)) throw new Error(`The request at ${start} does not start with ${sent}.`)
    const method = METHODS.includes(request.method) ? request.method : 'POST'
    const target = request.target.replace(/[\x80-\xff]/g, '~')
    plain += `${text.slice(taken, start)}${method} ${target}`
    taken = start + sent.length
    return { ...request, method, target, end: end && end + plain.length - taken }
  })
  return { text: plain + text.slice(taken), requests: expected }
}
