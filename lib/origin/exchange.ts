import { Readable } from 'node:stream'
import type { Dispatcher } from 'undici'
import { contentLength, Fields } from '../http/fields.js'
import { withoutHopByHop } from '../http/hop-by-hop.js'
import { type Body, EMPTY_BODY, type ResponseHead } from '../http/message.js'
import { OriginError, type OriginRequest, type OriginResponse, type Waiter } from './origin.js'

export interface ExchangeOptions {
  /** For the origin's name in messages. */
  label: string
  timeouts: { firstByte: number; betweenBytes: number }
  /** Whether the connection that is being closed right now was reset. */
  wasReset(): boolean
}

const TIMEOUT_CODES = new Set(['UND_ERR_CONNECT_TIMEOUT', 'ETIMEDOUT'])
/** What Node.js lets a server write. undici reads some control bytes that would make `writeHead` throw. */
const UNSENDABLE = /[^\t\x20-\x7e\x80-\xff]/
const STREAM_BUFFER = 64 * 1024

/**
 * One request and its response, as undici dispatches them. It keeps its own deadlines, since undici's are coarse
 * and leave out the time spent waiting for a connection.
 */
export class Exchange implements Dispatcher.DispatchHandler {
  readonly response: Promise<OriginResponse>
  /** Whether the origin has said anything, even a 1xx. Until then the request may be safe to send again. */
  heard = false
  /** Whether a connection took the request. */
  sent = false
  #resolve: (response: OriginResponse) => void = () => {}
  #reject: (error: OriginError) => void = () => {}
  readonly #request: OriginRequest
  readonly #waiter: Waiter
  readonly #options: ExchangeOptions
  #controller: Dispatcher.DispatchController | undefined
  #deadline: NodeJS.Timeout
  #head: ResponseHead | undefined
  #early: Buffer[] = []
  #stream: Readable | undefined
  /** Bytes of the body still to come; `undefined` with no declared length. */
  #awaited: number | undefined
  #endsAtClose = false
  #trailers: readonly string[] = []
  #ended = false
  #failure: OriginError | undefined

  constructor(request: OriginRequest, waiter: Waiter, options: ExchangeOptions) {
    this.#request = request
    this.#waiter = waiter
    this.#options = options
    this.response = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    this.#deadline = setTimeout(this.#onDeadline, options.timeouts.firstByte)
    waiter.gone.onCancel(this.#onGone)
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller
    this.sent = true
    if (this.#failure) controller.abort(this.#failure)
  }

  /** An upload that moves is not late. */
  onUploadProgress(): void {
    if (this.#head === undefined && this.#failure === undefined) this.#deadline.refresh()
  }

  onResponseStart(controller: Dispatcher.DispatchController, status: number): void {
    this.heard = true
    const received = new Fields(latin1Lines(controller.rawHeaders))
    const headers = withoutHopByHop(received)
    if (status > 599 || headers.lines.some((text) => UNSENDABLE.test(text))) {
      this.fail('failed', 'sent a status or a header that is not valid HTTP')
    } else if (status < 200) {
      this.#waiter.inform?.({ status, headers })
    } else {
      this.#head = { status, headers }
      this.#awaited = contentLength(headers)
      this.#endsAtClose = this.#awaited === undefined && !received.has('transfer-encoding')
      this.#waiter.gone.off(this.#onGone)
      clearTimeout(this.#deadline)
      // undici fails a legal 204 or 304 that declares a length, after its headers.
      this.#ended = status === 204 || status === 304 || this.#request.method === 'HEAD'
      // By then undici has parsed all that came with the headers, which is often the whole body.
      queueMicrotask(this.#handOver)
    }
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    if (this.#ended || chunk.length === 0) return
    if (this.#awaited !== undefined) this.#awaited -= chunk.length
    if (this.#stream === undefined) {
      this.#early.push(chunk)
      return
    }
    this.#deadline.refresh()
    // Pausing on the last chunk makes undici report a false error if the origin then closes.
    if (!this.#stream.push(chunk) && this.#awaited !== 0) controller.pause()
  }

  onResponseEnd(controller: Dispatcher.DispatchController): void {
    if (this.#ended || this.#failure) return
    if (this.#endsAtClose && this.#options.wasReset()) {
      this.fail('failed', 'reset the connection in the middle of a body')
      return
    }
    this.#ended = true
    this.#trailers = latin1Lines(controller.rawTrailers)
    clearTimeout(this.#deadline)
    this.#stream?.push(null)
  }

  onResponseError(_controller: Dispatcher.DispatchController | undefined, error: Error & { code?: string }): void {
    if (error.code === 'UND_ERR_HEADERS_OVERFLOW' || error.name === 'HTTPParserError') this.heard = true
    this.fail(
      TIMEOUT_CODES.has(error.code ?? '') ? 'timeout' : 'failed',
      `failed: ${error.message || error.code}`,
      error,
    )
  }

  fail(kind: OriginError['kind'], what: string, cause?: Error): void {
    if (this.#ended || this.#failure) return
    const failure = new OriginError(kind, `The origin ${this.#options.label} ${what}`, { cause })
    this.#failure = failure
    clearTimeout(this.#deadline)
    this.#waiter.gone.off(this.#onGone)
    this.#controller?.abort(failure)
    if (this.#head === undefined) this.#reject(failure)
    else this.#stream?.destroy(failure)
  }

  readonly #onGone = () => this.fail('cancelled', 'was no longer waited for')

  readonly #onDeadline = () => {
    const { firstByte, betweenBytes } = this.#options.timeouts
    if (this.#head === undefined) this.fail('timeout', `did not answer within ${firstByte} ms`)
    // While the reader holds the body back, the silence is not the origin's.
    else if (!this.#controller?.paused) this.fail('timeout', `sent nothing for ${betweenBytes} ms`)
  }

  readonly #handOver = () => {
    const { status, headers } = this.#head as ResponseHead
    const early = this.#early
    const body: Body = !this.#ended
      ? this.#startStream()
      : early.length > 1
        ? Buffer.concat(early)
        : (early[0] ?? EMPTY_BODY)
    this.#early = []
    this.#resolve({
      status,
      headers,
      body,
      trailers: headers.has('trailer') || !this.#ended ? () => this.#trailers : undefined,
    })
  }

  #startStream(): Readable {
    const stream = new Readable({
      highWaterMark: STREAM_BUFFER,
      read: () => {
        if (!this.#controller?.paused || this.#ended || this.#failure) return
        this.#deadline.refresh()
        this.#controller.resume()
      },
      destroy: (error, done) => {
        this.fail('cancelled', 'was no longer read')
        done(error)
      },
    })
    stream.on('error', () => {})
    for (const chunk of this.#early) stream.push(chunk)
    this.#stream = stream
    if (this.#failure) stream.destroy(this.#failure)
    else this.#deadline = setTimeout(this.#onDeadline, this.#options.timeouts.betweenBytes)
    return stream
  }
}

function latin1Lines(raw: Dispatcher.DispatchController['rawHeaders']): string[] {
  return Array.isArray(raw) ? raw.map((text) => (typeof text === 'string' ? text : text.toString('latin1'))) : []
}
