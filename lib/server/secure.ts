import type { ServerOptions } from 'node:http'
import {
  createServer as createHttp2Server,
  type Http2ServerRequest,
  type Http2ServerResponse,
  type ServerHttp2Session,
} from 'node:http2'
import { createServer, type Server } from 'node:https'
import type { TLSSocket } from 'node:tls'
import type { Waiter } from '../origin/origin.js'
import type { Rejection } from '../policy/request.js'
import { Http2Writer } from '../transport/http2-writer.js'
import { LARGEST_REQUEST_HEAD } from '../transport/request-limits.js'
import { TransientMap } from '../util/transient-map.js'
import type { Certificate } from './certificate.js'
import { type Front, NO_CONNECT, UNKNOWN_EXPECTATION } from './front.js'
import { destroyLater } from './last-reply.js'
import type { ClientTimeouts } from './limits.js'

export interface SecureOptions {
  certificate: Certificate
  timeouts: ClientTimeouts
  http1: ServerOptions
}

/**
 * TLS, and HTTP/2 for the clients that choose it. The others stay with a real `node:https` server,
 * since the HTTP/1 fallback of `node:http2` takes few of its options. Browsers open WebSockets over HTTP/1.1.
 */
export class SecureService {
  readonly server: Server
  readonly #front: Front
  readonly #timeouts: ClientTimeouts
  readonly #sessions = new Set<ServerHttp2Session>()
  readonly #writers = new TransientMap<number, Http2Writer>()
  #serial = 0
  #draining = false

  constructor(front: Front, { certificate, timeouts, http1 }: SecureOptions) {
    this.#front = front
    this.#timeouts = timeouts
    const http2 = createHttp2Server({
      // Beyond Larder's own limit, so that a head which is somewhat too large gets a 431 and not a reset.
      settings: { maxConcurrentStreams: 128, maxHeaderListSize: 2 * LARGEST_REQUEST_HEAD },
      maxHeaderListPairs: 2000,
      maxSendHeaderBlockLength: 256 * 1024,
      maxSessionMemory: 64,
    })
    http2.on('session', (session) => this.#onSession(session))
    http2.on('request', (request, response) => this.#serve(request, response))
    http2.on('checkContinue', (request, response) => this.#serve(request, response))
    http2.on('connect', (request, response) => this.#serve(request, response, NO_CONNECT))
    http2.on('checkExpectation', (request, response) => this.#serve(request, response, UNKNOWN_EXPECTATION))

    const server = createServer({
      ...http1,
      ...certificate,
      ALPNProtocols: ['h2', 'http/1.1', 'http/1.0'],
      handshakeTimeout: timeouts.head,
    })
    const [parseHttp1] = server.listeners('secureConnection')
    server.removeAllListeners('secureConnection').on('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol === 'h2') {
        // Once a client has said goodbye, Node.js would wait for ever for it to close.
        socket.once('finish', () => destroyLater(socket, timeouts.idle))
        http2.emit('connection', socket)
      } else parseHttp1?.call(server, Object.assign(socket, { allowHalfOpen: true }))
    })
    this.server = server
  }

  /** For new connections. */
  useCertificate(certificate: Certificate): void {
    this.server.setSecureContext(certificate)
  }

  /** Whether any HTTP/2 response is under way that will end by itself. */
  get busy(): boolean {
    // A session that has ended waits for its client to close. A reset now would drop what the kernel has yet to send.
    return (
      this.#writers.values().some((writer) => !writer.endless) || [...this.#sessions].some((each) => each.destroyed)
    )
  }

  /** Tells HTTP/2 clients to open no more streams. */
  drain(): void {
    this.#draining = true
    for (const session of this.#sessions) session.close()
  }

  #onSession(session: ServerHttp2Session): void {
    this.#sessions.add(session)
    session.once('close', () => this.#sessions.delete(session))
    let streams = 0
    const onStreamClose = () => streams--
    session.on('stream', (stream) => {
      streams++
      stream.on('close', onStreamClose)
    })
    // Streams that are open, but quiet, go on. A gentle `close` would also wait for ever on a head that never ends.
    const { idle } = this.#timeouts
    session.on('timeout', () => (streams === 0 ? session.destroy() : session.setTimeout(idle))).setTimeout(idle)
    if (this.#draining) session.close()
  }

  #serve(request: Http2ServerRequest, response: Http2ServerResponse, rejection?: Rejection): void {
    const { stream } = response
    const writer: Http2Writer & Waiter = new Http2Writer(response)
    if (request.headers.expect !== undefined) writer.proceed = () => response.writeContinue()
    const serial = ++this.#serial
    this.#writers.set(serial, writer)
    stream.once('close', () => this.#writers.delete(serial))
    // A client can stop reading one stream, by flow control, while its connection stays lively.
    stream.setTimeout(this.#timeouts.send)
    stream.on('timeout', () => {
      if (stream.writableLength > 0) stream.destroy(new Error('The client stopped reading.'))
      // It has its answer, and has stopped its upload without saying so.
      else if (stream.headersSent && stream.writableEnded) stream.close()
    })
    if (rejection) writer.send(this.#front.refuse(rejection, request))
    else this.#front.serve(request, writer)
  }
}
