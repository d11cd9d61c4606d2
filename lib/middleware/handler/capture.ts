import { AsyncResource } from 'node:async_hooks'
import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Readable } from 'node:stream'
import { contentLength, Fields, mediaType } from '../../http/fields.js'
import { withoutHopByHop } from '../../http/hop-by-hop.js'
import { trimSpace } from '../../http/list.js'
import { EMPTY_BODY, type ResponseHead } from '../../http/message.js'
import { OriginError, type OriginResponse, type Waiter } from '../../origin/origin.js'
import type { Deadlines, Timeouts } from '../../util/deadlines.js'
import { assignSocket, disableChunkFraming } from '../node-internals.js'
import { StandInSocket } from './stand-in-socket.js'

export interface CaptureOptions {
  /** The client's own socket. */
  connection: Socket
  /** The request as the handler sees it, on the stand-in socket. */
  request(socket: Socket): IncomingMessage
  waiter: Waiter
  deadlines: Deadlines
  /** With none, the handler takes as long as it likes. */
  timeouts: Timeouts | undefined
}

const BODY_BUFFER_BYTES = 64 * 1024

/**
 * One run of a handler. It writes to a real `ServerResponse`, which behaves as any other does, and whose socket
 * leads to the cache.
 */
export class Capture {
  readonly socket: Socket
  readonly response: ServerResponse
  /** Resolves at the headers, or rejects with an `OriginError`. */
  readonly answer: Promise<OriginResponse>
  readonly #options: CaptureOptions
  readonly #trailers: string[] = []
  #resolve: (response: OriginResponse) => void = () => {}
  #reject: (error: OriginError) => void = () => {}
  #body: Readable | undefined
  #bytesLeft = Number.POSITIVE_INFINITY
  #over = false
  #timer: NodeJS.Timeout | undefined
  /** Lets the handler write again, once the cache has room: in its own async context, whichever reader made the room. */
  #resume: (() => void) | undefined

  constructor(options: CaptureOptions) {
    const { connection, waiter, deadlines, timeouts } = options
    this.#options = options
    this.answer = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    this.socket = new StandInSocket(connection, (bytes, done) => this.#take(bytes, done)) as unknown as Socket
    this.response = unframedResponse(options.request(this.socket), this.socket, this.#trailers)
    this.response.once('finish', () => this.#finish())
    this.socket.on('error', (error) => this.fail(error))
    this.socket.once(
      'close',
      () => this.#over || this.#abort(new OriginError('failed', 'The handler closed its connection.')),
    )
    this.#timer =
      timeouts &&
      deadlines.start(timeouts.firstByte, () => {
        this.#abort(new OriginError('timeout', `The handler did not answer within ${timeouts.firstByte} ms.`))
      })
    waiter.gone.onCancel(this.#cancel)
  }

  /** For a handler that threw. */
  fail(thrown: unknown): OriginError {
    const error = handlerError(thrown)
    this.#abort(error)
    return error
  }

  /** Whether the whole answer is here, or never will be. */
  get over(): boolean {
    return this.#over
  }

  /** Stops the deadline, and no longer heeds the waiter. */
  unwatch(): void {
    this.#options.deadlines.stop(this.#timer)
    this.#timer = undefined
    this.#options.waiter.gone.off(this.#cancel)
  }

  readonly #cancel = () => this.#over || this.#abort(new OriginError('cancelled', 'The client left.'))

  /** Node.js writes each head whole, at the start of a chunk. */
  #take(bytes: Buffer, done: () => void): void {
    let rest = bytes
    while (this.#body === undefined && rest.length > 0 && !this.#over) {
      const end = rest.indexOf('\r\n\r\n')
      const head = end === -1 ? undefined : parseHead(rest.toString('latin1', 0, end))
      if (head === undefined) this.#abort(new OriginError('failed', 'The handler wrote to its socket directly.'))
      else if (head.status < 200) this.#options.waiter.inform?.(head)
      else this.#begin(head)
      rest = rest.subarray(end + 4)
    }
    if (rest.length === 0 || this.#over || this.#push(rest)) done()
    else this.#resume = AsyncResource.bind(done)
  }

  #begin({ status, headers }: ResponseHead): void {
    const { deadlines, timeouts } = this.#options
    const body = new Readable({
      highWaterMark: BODY_BUFFER_BYTES,
      read: () => this.#makeRoom(),
      destroy: (error, done) => {
        this.#cancel()
        done(error)
      },
    }).on('error', () => {})
    this.#body = body
    this.unwatch()
    const bodiless = this.response.req.method === 'HEAD' || status === 204 || status === 304
    this.#bytesLeft = bodiless ? 0 : (contentLength(headers) ?? Number.POSITIVE_INFINITY)
    if (this.#bytesLeft === 0) this.#complete()

    // Most handlers write everything at once, and a whole body costs the cache much less than a stream.
    process.nextTick(() => {
      if (!this.#over && timeouts && mediaType(headers) !== 'text/event-stream') {
        this.#timer = deadlines.start(timeouts.betweenBytes, () => {
          if (this.#resume) return
          this.#abort(new OriginError('timeout', `The handler fell silent for ${timeouts.betweenBytes} ms.`))
        })
      }
      const whole = this.#over && !body.destroyed
      const trailers = headers.has('content-length') ? undefined : () => this.#trailers
      this.#resolve({ status, headers, body: whole ? (body.read() ?? EMPTY_BODY) : body, trailers })
    })
  }

  /** False if the handler has to wait. */
  #push(bytes: Buffer): boolean {
    this.#timer?.refresh()
    this.#bytesLeft -= bytes.length
    if (this.#bytesLeft < 0) {
      this.#abort(new OriginError('failed', 'The handler wrote more than its Content-Length.'))
      return true
    }
    const hasRoom = this.#body?.push(bytes) === true
    if (this.#bytesLeft === 0) this.#complete()
    return hasRoom || this.#over
  }

  #makeRoom(): void {
    const resume = this.#resume
    this.#resume = undefined
    this.#timer?.refresh()
    // Never from inside the reader's call: the handler's callbacks must run on their own side of the cache.
    if (resume) process.nextTick(resume)
  }

  #finish(): void {
    if (this.#bytesLeft === Number.POSITIVE_INFINITY) this.#complete()
    else if (!this.#over) this.#abort(new OriginError('failed', 'The handler wrote less than its Content-Length.'))
    this.socket.destroy()
  }

  #complete(): void {
    if (this.#over) return
    this.#over = true
    this.unwatch()
    this.#body?.push(null)
  }

  #abort(error: OriginError): void {
    if (this.#over) return
    this.#over = true
    this.unwatch()
    this.#reject(error)
    this.#body?.destroy(error)
    this.socket.destroy()
  }
}

export function handlerError(thrown: unknown): OriginError {
  const message = `The handler failed: ${thrown instanceof Error ? thrown.message : String(thrown)}`
  return new OriginError('failed', message, { cause: thrown })
}

/** A response that sends its body as it is, with no chunk marks. It does for itself what a server would do for it. */
function unframedResponse(request: IncomingMessage, socket: Socket, trailers: string[]): ServerResponse {
  const response = new ServerResponse(request)
  const { addTrailers } = response
  response.sendDate = false
  disableChunkFraming(response)
  // These overrides are own properties, because frameworks replace the prototype.
  response.addTrailers = (fields) => {
    addTrailers.call(response, fields)
    const pairs = Array.isArray(fields) ? fields : Object.entries(fields)
    trailers.splice(0, trailers.length, ...pairs.flatMap(([name, value]) => [name, String(value)]))
  }
  Object.defineProperty(response, 'writableNeedDrain', { configurable: true, get: () => socket.writableNeedDrain })
  // Until its end, which `writableEnded` cannot tell once a cache further in has split the response.
  const drain = () => response.emit('drain')
  socket.on('drain', drain)
  response.once('prefinish', () => socket.off('drain', drain))
  assignSocket(response, socket)
  return response
}

function parseHead(text: string): ResponseHead | undefined {
  const [start = '', ...fields] = text.split('\r\n')
  if (!/^HTTP\/1\.1 \d{3}/.test(start)) return undefined
  const lines = fields.flatMap((line) => {
    const colon = line.indexOf(':')
    return [line.slice(0, colon), trimSpace(line.slice(colon + 1))]
  })
  return { status: Number(start.slice(9, 12)), headers: withoutHopByHop(new Fields(lines)) }
}
