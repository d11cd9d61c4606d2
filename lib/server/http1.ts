import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Fields } from '../http/fields.js'
import { formatHead } from '../http/head.js'
import type { Waiter } from '../origin/origin.js'
import type { Rejection } from '../policy/request.js'
import { ResponseWriter } from '../transport/http1-writer.js'
import { wireRequest } from '../transport/incoming.js'
import { HEAD_TOO_LARGE, refusal } from '../transport/request-limits.js'
import { type Front, NO_CONNECT, UNKNOWN_EXPECTATION } from './front.js'
import { closeIfGone } from './half-closed.js'
import { endWith, linger } from './last-reply.js'
import { stopParsingAtUpgrades } from './upgrade-parser.js'

/** What is going on on one connection. */
interface Line {
  /** The responses not yet sent, oldest first. Only the first is being worked on. */
  queue: ServerResponse[]
  writer: (ResponseWriter & Waiter) | undefined
  /** What to do once the queue is empty. Node.js parses no further request on this connection until then. */
  afterwards: (() => void) | undefined
  /** Nothing more that it sends is to be served. */
  refused: boolean
  /** How many requests came too late to be served. Node.js keeps each until the socket closes. */
  ignored: number
}

/** Pipelined requests are served one at a time. Past this many waiting, the connection is wound up. */
const LONGEST_QUEUE = 1024
const QUEUE_FULL = refusal(503, `More than ${LONGEST_QUEUE} pipelined requests were waiting.`)

const PARSER_REFUSALS: Record<string, Rejection> = {
  HPE_HEADER_OVERFLOW: HEAD_TOO_LARGE,
  HPE_CHUNK_EXTENSIONS_OVERFLOW: refusal(413, 'The chunk extensions are too large.'),
  ERR_HTTP_REQUEST_TIMEOUT: refusal(408, 'The request line and its headers did not arrive in time.'),
}

const ignore = () => {}

/** HTTP/1 on a server of `node:http` or `node:https`: everything that Node.js would otherwise decide by itself. */
export class Http1Service {
  readonly #front: Front
  readonly #lines = new Map<Socket, Line>()
  /** Their clients hold a body back until the origin asks for it. */
  readonly #expecting = new WeakSet<ServerResponse>()
  /** Has Node.js start parsing a connection. */
  readonly #parse: (socket: Socket) => void
  #draining = false

  /** `opening` is the event at which the server does that. */
  constructor(server: Server, front: Front, opening: 'connection' | 'secureConnection') {
    this.#front = front
    server.on(opening, stopParsingAtUpgrades)
    const readers = server.listeners(opening)
    this.#parse = (socket) => {
      for (const reader of readers) reader.call(server, socket)
    }
    // No limit but the size of the head: lines past a count would be dropped, yet still frame the request.
    server.maxHeadersCount = 0
    // Otherwise Node.js drops the request of a client that closes its side after sending it.
    Object.assign(server, { httpAllowHalfOpen: true })

    server.on('request', (incoming, response) => this.#enqueue(incoming, response))
    server.on('checkContinue', (incoming, response) => {
      if (hasNoBody(incoming)) response.writeContinue()
      else this.#expecting.add(response)
      this.#enqueue(incoming, response)
    })
    server.on('checkExpectation', (incoming, response) => this.#enqueue(incoming, response, UNKNOWN_EXPECTATION))
    server.on('clientError', (error, socket) => this.#onClientError(error, socket as Socket))
    server.on('upgrade', (incoming, socket, head) => this.#onUpgrade(incoming, socket as Socket, head))
    server.on('connect', (incoming, socket) => {
      socket.on('error', ignore)
      this.#afterQueue(socket as Socket, () => endWith(socket, front.refuse(NO_CONNECT, incoming)))
    })
  }

  /** Whether any response is under way that will end by itself. */
  get busy(): boolean {
    return [...this.#lines.values()].some(({ queue, writer }) => queue.length > 0 && !writer?.endless)
  }

  /** From now on, responses tell their clients not to use the connection again. */
  drain(): void {
    this.#draining = true
    for (const { queue } of this.#lines.values()) {
      const last = queue.at(-1)
      if (last && !last.headersSent) last.shouldKeepAlive = false
    }
  }

  #lineOf(socket: Socket): Line {
    const known = this.#lines.get(socket)
    if (known) return known
    const line: Line = { queue: [], writer: undefined, afterwards: undefined, refused: false, ignored: 0 }
    if (socket.destroyed) return line
    this.#lines.set(socket, line)
    socket.once('close', () => this.#lines.delete(socket))
    socket.once('end', () => closeIfGone(socket, line.queue))
    return line
  }

  #enqueue(incoming: IncomingMessage, response: ServerResponse, rejection?: Rejection): void {
    const line = this.#lineOf(incoming.socket)
    // After an answer that ends the connection, Node.js goes on reading requests until the socket has closed.
    if (line.refused || !incoming.socket.writable) {
      if (++line.ignored > LONGEST_QUEUE) incoming.socket.destroy()
      return
    }
    const { queue } = line
    queue.push(response)
    response.on('finish', () => this.#advance(incoming.socket, line))
    if (this.#draining || queue.length > LONGEST_QUEUE) response.shouldKeepAlive = false
    // Node.js stops reading a connection whose answers pile up, so these refusals are also what bounds the queue.
    if (queue.length > LONGEST_QUEUE) rejection = QUEUE_FULL
    if (rejection) new ResponseWriter(response).send(this.#front.refuse(rejection, incoming))
    else if (queue.length === 1) this.#serve(line, response)
  }

  #serve(line: Line, response: ServerResponse): void {
    line.writer = new ResponseWriter(response)
    if (this.#expecting.has(response)) line.writer.proceed = () => response.writeContinue()
    this.#front.serve(response.req, line.writer)
  }

  #advance(socket: Socket, line: Line): void {
    line.queue.shift()
    line.writer = undefined
    if (!socket.writable) {
      linger(socket)
      return
    }
    const [next] = line.queue
    const { afterwards } = line
    if (next) {
      if (!next.writableEnded) this.#serve(line, next)
    } else if (afterwards) {
      line.afterwards = undefined
      afterwards()
    }
  }

  /** Answers go out in the order of their requests, also those that are written straight to the socket. */
  #afterQueue(socket: Socket, action: () => void): void {
    const line = this.#lineOf(socket)
    if (line.queue.length === 0) action()
    else line.afterwards = action
  }

  #onClientError({ code = '', reason }: Error & { code?: string; reason?: string }, socket: Socket): void {
    const rejection =
      PARSER_REFUSALS[code] ??
      (code.startsWith('HPE_') ? refusal(400, `The request is not valid HTTP: ${reason}.`) : undefined)
    if (rejection === undefined) {
      socket.destroy()
      return
    }
    const line = this.#lineOf(socket)
    if (line.refused) return
    line.refused = true
    const last = line.queue.at(-1)
    if (last && !last.req.complete) {
      // The fault is in a body. If that is on its way to the origin, it must break off there.
      if (line.queue.length > 1) line.queue.pop()
      else {
        if (!last.headersSent) endWith(socket, this.#front.refuse(rejection, last.req))
        socket.destroySoon()
        return
      }
    }
    this.#afterQueue(socket, () => endWith(socket, this.#front.refuse(rejection, { socket })))
  }

  #onUpgrade(incoming: IncomingMessage, socket: Socket, head: Buffer): void {
    socket.on('error', ignore)
    // A stand-in for the socket means that Node.js has kept the body after all.
    if (socket !== incoming.socket) {
      incoming.socket.destroy()
      return
    }
    const { refused, queue } = this.#lineOf(socket)
    if (refused || !socket.writable) return
    // Node.js has let go of the socket, and no longer tells an earlier response when to write on.
    const wake = () => queue[0]?.emit('drain')
    socket.on('drain', wake)
    this.#afterQueue(socket, () => {
      socket.off('drain', wake)
      // An earlier response may have set the keep-alive timer.
      socket.setTimeout(0)
      if (isWebSocketHandshake(incoming)) void this.#front.tunnel(incoming, socket, head)
      else this.#declineUpgrade(incoming, socket, head)
    })
  }

  /** Node.js stopped parsing at the head. It gets that head again without `Upgrade`, and so reads any body too. */
  #declineUpgrade({ method, url, httpVersion, rawHeaders }: IncomingMessage, socket: Socket, rest: Buffer): void {
    if (!socket.readable) {
      socket.destroy()
      return
    }
    const { lines } = new Fields(rawHeaders).with('upgrade', undefined)
    const head = Buffer.from(formatHead(`${method} ${url} HTTP/${httpVersion}`, lines), 'latin1')
    socket.off('error', ignore)
    this.#parse(socket)
    // With a 'data' listener, it reads the stream and not the descriptor, and so cannot overtake what is put back.
    socket.on('data', ignore).off('data', ignore)
    socket.unshift(Buffer.concat([head, rest]))
  }
}

function isWebSocketHandshake(incoming: IncomingMessage): boolean {
  const { method, httpVersion, headers } = incoming
  const asks = method === 'GET' && httpVersion === '1.1' && headers.upgrade?.toLowerCase() === 'websocket'
  return asks && hasNoBody(incoming)
}

function hasNoBody(incoming: IncomingMessage): boolean {
  return wireRequest(incoming).body === undefined
}
