import type { OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { finished, type Readable } from 'node:stream'
import type { Reply } from '../../engine/reply.js'
import { discard, type ResponseHead } from '../../http/message.js'
import type { Cancellation } from '../../origin/origin.js'
import type { Refusal } from '../../policy/verdict.js'
import type { Sides } from '../split/sides.js'
import { ResponseWriter } from '../wire/http1-writer.js'
import type { Recipient } from '../wire/writer.js'
import { addHeaders, inheritable, refusalsAhead } from './outer-headers.js'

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
  #flushes = false
  #ended = false
  #onEnded: (() => void) | undefined

  constructor(response: ServerResponse, report: (error: unknown) => void) {
    this.response = response
    this.presetStatus = response.statusCode
    this.#outer = response.getHeaders()
    this.#report = report
  }

  /** A hit never asks. */
  get gone(): Cancellation {
    return this.#watched().gone
  }

  inform(head: ResponseHead): void {
    this.#outside(() => this.#watched().inform(head))
  }

  inheritedHeaders(): OutgoingHttpHeaders {
    return inheritable(this.#outer)
  }

  refusalsAhead(): Refusal[] {
    return refusalsAhead(this.#outer)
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
    const lines = Object.entries(headers).flatMap(([name, value = []]) =>
      [value].flat().flatMap((each) => [name, String(each)]),
    )
    addHeaders(this.response, this.#outer, lines)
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
        this.#send(reply)
      } catch (error) {
        this.#report(error)
        discard(reply.body)
        this.response.destroy()
      }
    })
  }

  #send(reply: Sendable): void {
    const { response } = this
    const { status, headers, body } = reply
    // Middleware ahead may have answered by itself, say at a timeout of its own.
    if (response.destroyed || response.headersSent) {
      discard(body)
      return
    }
    const bodiless = response.req.method === 'HEAD' || status === 204 || status === 304
    addHeaders(response, this.#outer, headers)
    // `writeHead` throws at a `Trailer` on a response that cannot be chunked.
    if (reply.trailers && (bodiless || response.req.httpVersion !== '1.1')) response.removeHeader('Trailer')
    response.writeHead(status)
    if (bodiless) {
      discard(body)
      this.#end(reply)
    } else if (Buffer.isBuffer(body)) this.#end(reply, body)
    else this.#stream(reply, body)
  }

  /** Not `pipe`, since each write has to be made on the outer side. */
  #stream(reply: Sendable, body: Readable): void {
    const { response } = this
    const write = (chunk: Buffer) => {
      if (!response.write(chunk)) body.pause()
      if (this.#flushes) response.flush?.()
    }
    response.flushHeaders()
    response.on('drain', () => body.resume())
    this.gone.onCancel(() => body.destroy())
    body.on('data', (chunk: Buffer) => this.#outside(() => write(chunk)))
    finished(body, (error) =>
      this.#outside(() => {
        if (!error) this.#end(reply)
        // What was written is let out first, so that the client sees a transfer that broke off.
        else if (response.socket && response.req.httpVersionMajor === 1) response.socket.destroySoon()
        else response.destroy(error)
      }),
    )
  }

  #end({ trailers }: Sendable, body?: Buffer): void {
    const lines = trailers?.()
    if (lines?.length) {
      this.response.addTrailers(
        lines.flatMap((name, at): [string, string][] => (at % 2 === 0 ? [[name, lines[at + 1] as string]] : [])),
      )
    }
    this.response.end(body)
    this.#ended = true
    this.#onEnded?.()
  }

  #watched(): ResponseWriter {
    this.#writer ??= this.#outside(() => {
      const writer = new ResponseWriter(this.response)
      if (this.response.destroyed) writer.gone.cancel()
      return writer
    })
    return this.#writer
  }

  #outside<Result>(run: () => Result): Result {
    return this.sides ? this.sides.on('outer', run) : run()
  }
}
