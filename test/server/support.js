import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { connect as connectHttp2 } from 'node:http2'
import { connect } from 'node:net'
import { join } from 'node:path'
import { PreparedReply } from '#lib/engine/deliver/prepared-reply.js'
import { createLogger } from '#lib/server/log/logger.js'
import { createCertificate } from '../support/certificate.js'
import { createFolder } from '../support/command.js'
import { scenario } from '../support/scenario.js'
import { until } from '../support/waiting.js'

/** A request head for shop.test, with further header lines. */
export const head = (requestLine, ...lines) => [requestLine, 'Host: shop.test', ...lines, '', ''].join('\r\n')

export const statusesOf = (text) => [...text.matchAll(/HTTP\/1\.1 (\d{3}) /g)].map(([, status]) => Number(status))

/** Keeps all that a socket receives in `text`. `sees` resolves once that holds a string; `ended` once it has closed. */
export function record(t, socket) {
  socket.text = ''
  socket.on('data', (chunk) => {
    socket.text += chunk.toString('latin1')
  })
  socket.on('error', (error) => {
    socket.failure = error
  })
  socket.ended = new Promise((resolve) => socket.once('close', () => resolve(socket.text)))
  socket.sees = (text) => until(() => socket.text.includes(text))
  t.teardown(() => socket.destroy())
  return socket
}

export function dial(t, url, text = '') {
  const socket = record(t, connect({ port: new URL(url).port, host: '127.0.0.1', noDelay: true }))
  socket.write(text, 'latin1')
  return socket
}

export const HANDSHAKE = [
  'Connection: Upgrade',
  'Upgrade: websocket',
  'Sec-WebSocket-Version: 13',
  'Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==',
]

/** Has the origin accept WebSockets, greet each with the text "hello", and echo its bytes. Gives the handshakes. */
export function acceptWebSockets(t, origin) {
  const handshakes = []
  origin.server.on('upgrade', (incoming, socket) => {
    const key = `${incoming.headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`
    const accept = createHash('sha1').update(key).digest('base64')
    const lines = ['Connection: Upgrade', 'Upgrade: websocket', `Sec-WebSocket-Accept: ${accept}`]
    socket.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join('\r\n')}\r\n\r\n\x81\x05hello`, 'latin1')
    socket.on('error', () => {}).pipe(socket)
    t.teardown(() => socket.destroy())
    handshakes.push(incoming)
  })
  return handshakes
}

export function eventStream(_request, response) {
  response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: first\n\n')
}

/** A scenario whose log is kept in `lines`, parsed. */
export async function loggedScenario(t, { log, ...config } = {}, options = {}) {
  const lines = []
  const logger = createLogger({ level: 'info' }, { write: (line) => lines.push(JSON.parse(line)) })
  return { ...(await scenario(t, { ...config, log: log ?? {} }, { options: { logger, ...options } })), lines }
}

/** The `tls` setting for a new certificate. */
export function tlsFiles(t, certificate = createCertificate()) {
  const folder = createFolder(t, { 'cert.pem': certificate.cert, 'key.pem': certificate.key })
  return { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem') }
}

/** A scenario under TLS, with an HTTP/2 session to it. */
export async function secureScenario(t, config = {}, options = {}) {
  const certificate = createCertificate()
  const tls = tlsFiles(t, certificate)
  const started = await scenario(t, { ...config, tls }, { options })
  const session = connectHttp2(started.server.url, {
    ca: certificate.cert,
    maxSendHeaderBlockLength: 256 * 1024,
  }).on('error', () => {})
  t.teardown(() => session.destroy())

  const stream = (path, headers, streamOptions) =>
    session.request({ ':path': path, ':authority': 'shop.test', ...headers }, streamOptions).on('error', () => {})

  /** Resolves once the stream has closed. `reset` is 0 if it ended well. */
  async function ask(path, headers, body) {
    const request = stream(path, headers, { endStream: body === undefined })
    const answer = { informational: [] }
    const chunks = []
    request.on('headers', (each) => answer.informational.push(each))
    request.on('response', (each) => Object.assign(answer, { headers: each, status: each[':status'] }))
    request.on('trailers', (trailers) => Object.assign(answer, { trailers }))
    request.on('data', (chunk) => chunks.push(chunk))
    if (body !== undefined) request.end(body)
    await new Promise((resolve) => request.once('close', resolve))
    return { ...answer, text: String(Buffer.concat(chunks)), reset: request.rstCode }
  }

  await once(session, 'connect')
  return { ...started, tls, ca: certificate.cert, session, stream, ask }
}

/** The lines that a running command has logged so far, parsed. */
export const logOf = ({ stdout }) =>
  stdout
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line))

/** Gives a function that counts the hits so far that took the fast path: a prepared reply, with no promise. */
export function countFastHits(engine) {
  let count = 0
  const { respond } = engine
  engine.respond = (...args) => {
    const reply = respond.apply(engine, args)
    if (reply instanceof PreparedReply) count++
    return reply
  }
  return () => count
}
