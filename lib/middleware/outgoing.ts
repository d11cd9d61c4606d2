import { type ServerResponse, STATUS_CODES } from 'node:http'
import { finished, type Readable } from 'node:stream'
import type { Reply } from '../engine/reply.js'
import { Fields } from '../http/fields.js'
import { discard, type ResponseHead } from '../http/message.js'
import { Cancellation, type Waiter } from '../origin/origin.js'

/** The client at the other end of a `node:http` response. */
export class ResponseWriter implements Waiter {
  readonly gone = new Cancellation()
  readonly #response: ServerResponse

  constructor(response: ServerResponse) {
    this.#response = response
    response.once('close', () => {
      if (!response.writableFinished) this.gone.cancel()
    })
  }

  /** Node.js can write only some 1xx responses, and only some of their headers, so they go straight to the socket. */
  inform({ status, headers }: ResponseHead): void {
    const { socket, req, headersSent } = this.#response
    // With no socket yet, an earlier pipelined response is still being written.
    if (!socket?.writable || headersSent || req.httpVersion !== '1.1' || socket.writableNeedDrain) return
    const lines = headers.names.map((_name, at) => `${headers.lines[at * 2]}: ${headers.lines[at * 2 + 1]}\r\n`)
    socket.write(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? 'Informational'}\r\n${lines.join('')}\r\n`, 'latin1')
  }

  send(reply: Reply): void {
    const response = this.#response
    const { status, body, trailers } = reply
    if (this.gone.cancelled || response.destroyed) {
      discard(body)
      return
    }
    try {
      response.writeHead(status, trailers ? this.#announcingTrailers(reply) : reply.headers)
    } catch (error) {
      discard(body)
      response.destroy(error as Error)
      return
    }
    if (Buffer.isBuffer(body)) this.#end(reply, body)
    else this.#stream(reply, body)
  }

  /** `writeHead` throws at a `Trailer` on a response that cannot be chunked. */
  #announcingTrailers({ status, headers }: Reply): string[] {
    const fields = new Fields(headers)
    const { method, httpVersion } = this.#response.req
    const chunked =
      !fields.has('content-length') && httpVersion === '1.1' && method !== 'HEAD' && status !== 204 && status !== 304
    return chunked ? headers : fields.with('trailer', undefined).lines.slice()
  }

  #stream(reply: Reply, body: Readable): void {
    const response = this.#response
    // The client of an event stream waits for the headers before the first event.
    response.flushHeaders()
    this.gone.onCancel(() => body.destroy())
    body.pipe(response, { end: false })
    finished(body, (error) => {
      if (!error) this.#end(reply)
      // What was written is let out first, so that the client sees a transfer that broke off.
      else if (response.socket) response.socket.destroySoon()
      else response.destroy()
    })
  }

  #end({ trailers }: Reply, body?: Buffer): void {
    const lines = trailers?.() ?? []
    const pairs = lines.flatMap((name, at): [string, string][] =>
      at % 2 === 0 ? [[name, lines[at + 1] as string]] : [],
    )
    try {
      if (pairs.length > 0) this.#response.addTrailers(pairs)
    } catch {
      // A trailer that is not valid HTTP is left out; the body is whole without it.
    }
    this.#response.end(body)
  }
}
