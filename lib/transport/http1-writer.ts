// Writes a reply to a `node:http` response.
import { type ServerResponse, STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import { finished, type Readable } from 'node:stream'
import type { Reply } from '../engine/reply.js'
import { Fields, pairsOf } from '../http/fields.js'
import { formatHead } from '../http/head.js'
import { discard, EMPTY_BODY, type ResponseHead } from '../http/message.js'
import { pinUntilClosed } from '../store/memory/pins.js'
import type { Cancellation } from '../util/cancellation.js'
import { Writer } from './writer.js'

/** The client at the other end of a `node:http` response, on which no header has been set. */
export class ResponseWriter extends Writer {
  readonly #response: ServerResponse

  constructor(response: ServerResponse) {
    super()
    this.#response = response
    response.on('close', () => {
      if (!response.writableFinished) this.gone.cancel()
    })
    if (response.socket === null && !response.writableEnded) watchQueued(response, this.gone)
  }

  /** Node.js can write only some 1xx responses, and only some of their headers, so they go straight to the socket. */
  inform({ status, headers }: ResponseHead): void {
    const { socket, req, headersSent } = this.#response
    // With no socket yet, an earlier pipelined response is still being written.
    if (!socket?.writable || headersSent || req.httpVersion !== '1.1' || socket.writableNeedDrain) return
    socket.write(formatHead(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? 'Informational'}`, headers.lines), 'latin1')
  }

  send(reply: Reply): void {
    const response = this.#response
    const { status, body } = reply
    if (this.gone.cancelled || response.destroyed) {
      discard(body)
      return
    }
    // Whatever follows a malformed request may be its body.
    if (reply.outcome.detail === 'bad-request') response.shouldKeepAlive = false
    try {
      response.writeHead(status, this.#sendableHeaders(reply))
    } catch (error) {
      discard(body)
      response.destroy(error as Error)
      return
    }
    // A pipelined response that has no socket yet may never close.
    if (Buffer.isBuffer(body) && response.socket) pinUntilClosed(response, body)
    if (Buffer.isBuffer(body)) this.#end(reply, body)
    else this.#stream(reply, body)
  }

  /** `Trailer` and `Content-Disposition` can make `writeHead` throw. Most replies have neither, and skip this work. */
  #sendableHeaders({ status, headers }: Reply): string[] {
    if (!hasName(headers, 'trailer') && !hasName(headers, 'content-disposition')) return headers
    const fields = new Fields(headers)
    const length = fields.get('content-length')
    const { method, httpVersion } = this.#response.req
    const chunked =
      length === undefined && httpVersion === '1.1' && method !== 'HEAD' && status !== 204 && status !== 304
    if (chunked) return headers
    // Node.js re-encodes a `Content-Disposition` that follows the length, so the length goes last.
    return fields.with('trailer', undefined).with('Content-Length', length).lines.slice()
  }

  #stream(reply: Reply, body: Readable): void {
    const response = this.#response
    // The client of an event stream waits for the headers before the first event. `flushHeaders` would recode them.
    response.write(EMPTY_BODY)
    this.pipe(body, response)
    finished(body, (error) => (error ? breakOff(response) : this.#end(reply)))
  }

  #end(reply: Reply, body?: Buffer): void {
    try {
      if (reply.trailers) this.#response.addTrailers(pairsOf(reply.trailers()))
    } catch {
      // A trailer that is not valid HTTP is left out; the body is whole without it.
    }
    this.#response.end(body)
  }
}

const queues = new WeakMap<Socket, Set<Cancellation>>()

/** A pipelined response that still waits for its socket is not told when the connection closes. */
function watchQueued(response: ServerResponse, gone: Cancellation): void {
  const { socket } = response.req
  if (socket.destroyed) {
    gone.cancel()
    return
  }
  const queue = queues.get(socket) ?? new Set()
  if (!queues.has(socket)) {
    queues.set(socket, queue)
    socket.once('close', () => {
      for (const each of queue) each.cancel()
    })
  }
  queue.add(gone)
  response.once('socket', () => queue.delete(gone))
}

/** Flushes what was written and closes the connection, so that the client sees an incomplete transfer. */
export function breakOff(response: ServerResponse): void {
  const { socket, req } = response
  if (!socket || socket.destroyed) response.destroy()
  // In HTTP/1.0 a close can mean a complete body, so only a reset shows a failure. TLS and Unix sockets cannot reset.
  else if (req.httpVersion === '1.0' && socket.remoteAddress && !('encrypted' in socket)) socket.resetAndDestroy()
  else socket.destroySoon()
}

function hasName(lines: readonly string[], name: string): boolean {
  for (let at = 0; at < lines.length; at += 2) {
    const other = lines[at] as string
    if (other.length === name.length && other.toLowerCase() === name) return true
  }
  return false
}
