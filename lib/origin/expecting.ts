import { request as httpRequest, type IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import type { OriginRequest } from './origin.js'
import { LARGEST_RESPONSE_HEAD } from './response-head.js'

/** A request whose body may not start until the origin has asked for it. */
export interface ExpectingRequest extends OriginRequest {
  body: Readable
}

/** The calls of an undici handler, and one for `100 Continue`. */
export interface ExpectingHandler {
  onContinue(): void
  onHeaders(status: number, lines: string[], resume: () => void, reason: string): void
  /** False holds the rest back, until `resume`. */
  onData(chunk: Buffer): boolean
  onComplete(trailers: string[]): void
  onError(error: Error): void
}

/**
 * Sends a request with `Expect: 100-continue` on a connected socket, and closes that at the end of the response.
 * This takes `node:http`: undici refuses the header, and sends no head before the first byte of the body.
 */
export function sendExpecting(socket: Socket, request: ExpectingRequest, handler: ExpectingHandler): void {
  const { method, target, headers, body } = request
  const length = headers.get('content-length')
  // Node.js throws at `Trailer` beside a length, and recodes a file name that follows one. So the length goes last.
  const { lines } = headers
    .with('trailer', undefined)
    .with('Expect', '100-continue')
    .with(length === undefined ? 'Transfer-Encoding' : 'Content-Length', length ?? 'chunked')
  // The head is sent at once, in the socket's default encoding.
  socket.setDefaultEncoding('latin1')
  const outgoing = httpRequest({
    createConnection: () => socket,
    method,
    path: target,
    headers: lines,
    maxHeaderSize: LARGEST_RESPONSE_HEAD,
    insecureHTTPParser: false,
  })
  outgoing.maxHeadersCount = 0

  let response: IncomingMessage | undefined
  // An origin that refuses an upload may reset the connection behind a whole answer.
  const fail = (error: Error) => response?.complete || handler.onError(error)
  outgoing.on('error', fail)
  outgoing.once('close', () => {
    body.destroy()
    fail(new Error('other side closed'))
  })
  outgoing.once('continue', () => handler.onContinue())
  outgoing.on('information', ({ statusCode, statusMessage, rawHeaders }) => {
    if (statusCode !== 100) handler.onHeaders(statusCode, rawHeaders, () => {}, statusMessage)
  })
  outgoing.on('response', (incoming) => {
    response = incoming
    handler.onHeaders(
      incoming.statusCode ?? 0,
      incoming.rawHeaders,
      () => incoming.resume(),
      incoming.statusMessage ?? '',
    )
    incoming.on('data', (chunk) => handler.onData(chunk) || incoming.pause())
    incoming.on('end', () => {
      socket.destroy()
      handler.onComplete(incoming.rawTrailers)
    })
  })
  body.pipe(outgoing)
}
