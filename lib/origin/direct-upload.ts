// Sends an upload through `node:http` when undici cannot send it.
import { request as httpRequest, type IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import { type Fields, pairsOf } from '../http/fields.js'
import type { OriginRequest } from './origin.js'
import { LARGEST_RESPONSE_HEAD } from './response-head.js'

/** An upload that undici cannot send. It refuses `Expect` and trailers, and sends no head until the body starts. */
export interface DirectUpload extends OriginRequest {
  body: Readable
  /** Whether its client is waiting for `100 Continue`. */
  expectsContinue: boolean
  /** Called once the body has ended. */
  trailers(): Fields
}

/** Only a chunked body can have trailers. */
export const announcesTrailers = (headers: Fields): boolean => headers.has('trailer') && !headers.has('content-length')

/** The calls of an undici handler, and one for `100 Continue`. */
export interface UploadHandler {
  onContinue(): void
  onHeaders(status: number, lines: string[], resume: () => void, reason: string): void
  /** Return false to pause the body until `resume` is called. */
  onData(chunk: Buffer): boolean
  onComplete(trailers: string[]): void
  onError(error: Error): void
}

/** Sends it through `node:http` on a connected socket, and closes that at the end of the response. */
export function sendDirectly(socket: Socket, request: DirectUpload, handler: UploadHandler): void {
  const { method, target, headers, body } = request
  const length = headers.get('content-length')
  // Node.js throws if `Trailer` comes with a length. It also re-encodes a `Content-Disposition` that follows the
  // length, so the length goes last.
  const { lines } = (length === undefined ? headers : headers.with('trailer', undefined))
    .with('Expect', request.expectsContinue ? '100-continue' : undefined)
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
  // An origin that refuses an upload may reset the connection after a complete response. That is not a failure.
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
  body.pipe(outgoing, { end: false })
  body.once('end', () => {
    try {
      outgoing.addTrailers(pairsOf(request.trailers().lines))
      outgoing.end()
    } catch (error) {
      outgoing.destroy(error as Error)
    }
  })
}
