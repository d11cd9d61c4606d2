import type { OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { finished, type Readable } from 'node:stream'
import { decodeStream } from '../../engine/body/codec.js'
import { asDecoded } from '../../engine/body/codings.js'
import type { Reply } from '../../engine/reply.js'
import { contentCoding, isKnownCoding } from '../../http/coding.js'
import { Fields, pairsOf } from '../../http/fields.js'
import { discard, EMPTY_BODY, type ResponseHead } from '../../http/message.js'
import { LARGE_BODY, pinUntilClosed } from '../../store/memory/pins.js'
import { breakOff, ResponseWriter } from '../../transport/http1-writer.js'
import { http2Headers, inSmallWrites, watchStream } from '../../transport/http2-writer.js'
import { isHttp2 } from '../../transport/incoming.js'
import type { Recipient } from '../../transport/writer.js'
import type { Cancellation } from '../../util/cancellation.js'
import type { Sides } from '../split/sides.js'
import { hasHeaderHooks, runHeaderHooks } from './header-hooks.js'
import { addHeaders, fieldsOf, headersOf, inheritable, missingFrom } from './outer-headers.js'

export type Sendable = Pick<Reply, 'status' | 'headers' | 'body' | 'trailers'>

/** The client of an app, reached through whatever the middleware ahead of the cache has made of its response. */
export class AppClient implements Recipient {
  readonly response: ServerResponse & { flush?(): void }
  readonly presetStatus: number
  /** Whether its answer has begun. */
  answered = false
  /** Set once a handler shares the response. */
  sides: Sides | undefined
  readonly #outer: OutgoingHttpHeaders
  readonly #report: (error: unknown) => void
  #writer: ResponseWriter | undefined
  /** The header lines of its answer. */
  #sent: readonly string[] = []
  /** A compressor ahead of the cache has been set going already. */
  #needsPlainBody = false
  #flushes = false
  #ended = false
  #onEnded: (() => void) | undefined

  constructor(response: ServerResponse, report: (error: unknown) => void) {
    this.response = response
    this.presetStatus = response.statusCode
    this.#outer = response.getHeaders()
    // A hook adds its cookie to the very list that is on the response.
    const cookies = this.#outer['set-cookie']
    if (Array.isArray(cookies)) this.#outer['set-cookie'] = [...cookies]
    this.#report = report
  }

  /** A hit never asks. */
  get gone(): Cancellation {
    return this.#watched().gone
  }

  get hasHooks(): boolean {
    return this.#outside(() => hasHeaderHooks(this.response))
  }

  inform(head: ResponseHead): void {
    this.#outside(() => this.#watched().inform(head))
  }

  inheritedHeaders(): OutgoingHttpHeaders {
    return inheritable(this.#outer)
  }

  /** What the code ahead had set when the request reached the cache. */
  earlyHeaders(): Fields {
    return fieldsOf(this.#outer)
  }

  /** What it has set since, and what its hooks set on seeing the handler's head. They run now, unless they have run. */
  lateHeaders(head: ResponseHead): Fields {
    return this.#outside(() => {
      const { response } = this
      const since = missingFrom(this.earlyHeaders().plus(this.#sent), headersOf(response))
      if (!hasHeaderHooks(response)) return since
      // A hook adds nothing to a `Vary` that names its header already, as that of a stale answer does.
      if (this.answered || response.headersSent) return since.plus(['Vary', String(response.getHeader('vary') ?? '')])
      try {
        const { added, recodes } = runHeaderHooks(response, this.#outer, head)
        this.#needsPlainBody = recodes
        return since.plus(added.lines)
      } catch (error) {
        this.#fail(error)
        return new Fields(['Cache-Control', 'no-store'])
      }
    })
  }

  removeHeader(name: string): void {
    if (!this.answered) this.#outside(() => this.response.removeHeader(name))
  }

  /** Forgets what a handler had set on this very response before it failed. */
  dropInnerHeaders(): void {
    for (const name of this.response.getHeaderNames()) if (!(name in this.#outer)) this.response.removeHeader(name)
  }

  /** Takes headers that were set after the cache as if they had been set ahead of it. */
  adopt(headers: OutgoingHttpHeaders): void {
    addHeaders(this.response, this.#outer, fieldsOf(headers).lines)
  }

  /** For a handler that does not want a compressor ahead of the cache to hold its chunks back. */
  flushEachChunk(): void {
    this.#flushes = true
    if (this.answered && !this.#ended) this.#outside(() => this.response.flush?.())
  }

  /** Calls the listener once the whole answer has been handed to the response. */
  onEnded(listener: () => void): void {
    if (this.#ended) listener()
    else this.#onEnded = listener
  }

  send(reply: Sendable): void {
    this.answered = true
    this.#outside(() => {
      try {
        this.#send(this.#needsPlainBody ? decoded(reply) : reply)
      } catch (error) {
        discard(reply.body)
        this.#fail(error)
      }
    })
  }

  #fail(error: unknown): void {
    this.#report(error)
    this.response.destroy()
  }

  #send(reply: Sendable): void {
    const { response } = this
    const { status, body } = reply
    const http2 = isHttp2(response.req)
    const headers = http2 ? fieldsOf(http2Headers(reply.headers, status)).lines : reply.headers
    // Middleware ahead may have answered by itself, say at a timeout of its own.
    if (response.destroyed || response.headersSent) {
      discard(body)
      return
    }
    const bodiless = response.req.method === 'HEAD' || status === 204 || status === 304 || (http2 && status === 205)
    this.#sent = headers
    addHeaders(response, this.#outer, headers)
    // `writeHead` throws at a `Trailer` on a response that cannot be chunked.
    if (reply.trailers && (bodiless || response.req.httpVersion !== '1.1')) response.removeHeader('Trailer')
    if (response.hasHeader('content-disposition')) putLengthLast(response)
    response.writeHead(status)
    if (bodiless) {
      discard(body)
      this.#end(reply)
      return
    }
    // A pipelined response that has no socket yet may never close.
    if (Buffer.isBuffer(body) && body.buffer.byteLength > LARGE_BODY && response.socket) pinUntilClosed(response, body)
    const sendable = http2 ? inSmallWrites(body) : body
    if (Buffer.isBuffer(sendable)) this.#end(reply, sendable)
    else this.#stream(reply, sendable)
  }

  /** Not `pipe`, since each write has to be made on the outer side. */
  #stream(reply: Sendable, body: Readable): void {
    const { response } = this
    const write = (chunk: Buffer) => {
      if (!response.write(chunk)) body.pause()
      if (this.#flushes) response.flush?.()
    }
    // `flushHeaders` recodes bytes beyond ASCII, but only it gets past a compressor.
    if (reply.headers.some((text) => /[\x80-\xff]/.test(text))) response.write(EMPTY_BODY)
    else response.flushHeaders()
    response.on('drain', () => body.resume())
    this.gone.onCancel(() => body.destroy())
    body.on('data', (chunk: Buffer) => this.#outside(() => write(chunk)))
    finished(body, (error) =>
      this.#outside(() => {
        if (!error) this.#end(reply)
        else if (response.req.httpVersionMajor === 1) breakOff(response)
        else response.destroy(error)
      }),
    )
  }

  #end({ trailers }: Sendable, body?: Buffer): void {
    const { response } = this
    const lines = trailers?.()
    if (lines?.length) response.addTrailers(isHttp2(response.req) ? http2Headers(lines) : pairsOf(lines))
    response.end(body)
    this.#ended = true
    this.#onEnded?.()
  }

  #watched(): ResponseWriter {
    this.#writer ??= this.#outside(() => {
      const writer = new ResponseWriter(this.response)
      // An HTTP/2 response counts as finished however its stream has ended.
      const { req } = this.response
      if (isHttp2(req)) watchStream(req.stream, writer.gone)
      if (this.response.destroyed) writer.gone.cancel()
      return writer
    })
    return this.#writer
  }

  #outside<Result>(run: () => Result): Result {
    return this.sides ? this.sides.on('outer', run) : run()
  }
}

/** Once it has seen a length, Node.js recodes the bytes of a file name. */
function putLengthLast(response: ServerResponse): void {
  const length = response.getHeader('content-length')
  if (length === undefined) return
  response.removeHeader('Content-Length')
  response.setHeader('Content-Length', length)
}

function decoded(reply: Sendable): Sendable {
  const headers = new Fields(reply.headers)
  const coding = contentCoding(headers)
  if (!isKnownCoding(coding) || coding === 'identity') return reply
  return { ...reply, headers: asDecoded(headers).lines.slice(), body: decodeStream(reply.body, coding) }
}
