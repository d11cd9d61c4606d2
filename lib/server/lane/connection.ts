import type { Socket } from 'node:net'
import type { Engine } from '../../engine/engine.js'
import { type Gateway, isRejection, type Request, readParsedRequest } from '../../policy/request.js'
import { DirectSocket, type Latin1Buffer } from './direct-socket.js'
import { type HeaderBlock, readHeaderBlock, requestLineEnd, VERSION_AND_LINE_END } from './head.js'

/** What the connections of one listener share. */
export interface LaneContext {
  engine: Engine
  /** The lines that `node:http` ends a response's head with, and the empty line. */
  headEnd: string
  /** How long a connection may be idle after a response. */
  idleTimeout: number
  /** Whether the server is draining, which `node:http` sees to. */
  closing: boolean
  /** Makes `node:http` a reader of the socket. */
  introduce(socket: Socket): void
}

/**
 * Sees a connection's bytes before `node:http` does, and takes out the requests that are memory hits.
 * It buffers nothing, rejects nothing and repairs nothing: every other byte goes on to `node:http`, in order.
 */
export class LaneConnection {
  readonly #context: LaneContext
  readonly #direct: DirectSocket
  readonly #peer: string
  #introduced = false
  #answered = false
  /** Set once the lane cannot be sure where a request starts. */
  #lost = false
  /** Requests that `node:http` has yet to answer, and bytes of the last one's body that have yet to come. */
  #unanswered = 0
  #bodyLeft = 0
  #block: HeaderBlock | undefined
  /** The last request read from `#block`, and under which gateway. */
  #read: { request: Request; block: HeaderBlock; gateway: Gateway } | undefined

  constructor(accepted: Socket, context: LaneContext) {
    this.#context = context
    this.#peer = accepted.remoteAddress ?? ''
    this.#direct = new DirectSocket(accepted, (bytes, length) => this.#onRead(bytes, length))
  }

  get socket(): Socket {
    return this.#direct.socket
  }

  /** Whether `node:http` knows of the socket, and so sees to its errors, timeouts and end. */
  get introduced(): boolean {
    return this.#introduced
  }

  /** Whether the lane has answered a request here. */
  get answered(): boolean {
    return this.#answered
  }

  /** `node:http` has finished a response. */
  readonly onResponseDone = (): void => {
    this.#unanswered--
  }

  #onRead(bytes: Latin1Buffer, length: number): boolean {
    let at = this.#lost ? length : Math.min(this.#bodyLeft, length)
    this.#bodyLeft -= this.#lost ? 0 : at
    /** Where the bytes for `node:http` start. Once there are some, no later request may overtake them. */
    let passFrom = 0
    const text = at < length ? bytes.latin1Slice(0, length) : ''
    while (at < length) {
      const lineEnd = requestLineEnd(text, at)
      const block = lineEnd === -1 ? undefined : readHeaderBlock(text, lineEnd, this.#block)
      if (block === undefined) {
        this.#lost = true
        break
      }
      this.#block = block
      const end = lineEnd + block.text.length + block.bodyLength
      if (at === passFrom && this.#answer(text, at, lineEnd, block)) passFrom = end
      else this.#unanswered++
      this.#bodyLeft = Math.max(0, end - length)
      at = end
    }
    return passFrom === length || this.#pass(Buffer.from(bytes.subarray(passFrom, length)))
  }

  /** Returns false when the reader has more than it wants, which stops the reading. */
  #pass(bytes: Buffer): boolean {
    this.#direct.flush()
    if (!this.#introduced) {
      this.#introduced = true
      this.#context.introduce(this.socket)
    }
    return this.socket.push(bytes)
  }

  #answer(text: string, start: number, lineEnd: number, block: HeaderBlock): boolean {
    const context = this.#context
    const mayAnswer = this.#unanswered === 0 && !context.closing && block.bodyLength === 0 && this.#direct.isClear
    if (!mayAnswer || text.charCodeAt(start) !== 0x47) return false
    const request = this.#request(text.slice(start + 'GET '.length, lineEnd - VERSION_AND_LINE_END), block)
    const hit = request && context.engine.prepareHit(request)
    if (hit === undefined) return false
    this.#direct.send({ head: hit.head, tail: hit.moment + context.headEnd, body: hit.body })
    if (!this.#answered && !this.#introduced) this.socket.setTimeout(context.idleTimeout)
    this.#answered = true
    return true
  }

  #request(target: string, block: HeaderBlock): Request | undefined {
    const { gateway } = this.#context.engine
    if (this.#read?.block === block && this.#read.gateway === gateway) {
      const { method, scheme, host, headers } = this.#read.request
      return { method, scheme, host, target, headers, body: undefined }
    }
    const request = readParsedRequest(
      { method: 'GET', target, peer: this.#peer, secure: false },
      block.headers,
      gateway,
    )
    // A request with no Host is for node:http to refuse.
    if (isRejection(request) || !block.headers.has('host')) return undefined
    this.#read = { request, block, gateway }
    return request
  }
}
