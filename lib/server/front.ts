// What the public listener does with a request, whichever protocol brought it.
import type { Duplex } from 'node:stream'
import { type Reply, VIA } from '../engine/reply.js'
import { formatCacheStatus, type Outcome } from '../policy/reasons.js'
import { isRejection, type Rejection, type Request, readRequest, refusal, type WireRequest } from '../policy/request.js'
import type { Core } from '../transport/core.js'
import { createResponder, type ProxyOptions, rejectionReply } from '../transport/proxy.js'
import type { Recipient } from '../transport/writer.js'
import type { Access, Refused } from './log/access.js'

export const NO_CONNECT = refusal(501, 'This is a reverse proxy: it does not take CONNECT.')
export const UNKNOWN_EXPECTATION = refusal(417, 'The only expectation supported is 100-continue.')

const UPGRADE: Outcome = { forward: 'bypass', detail: 'upgrade' }

export interface FrontOptions {
  admin: ProxyOptions['admin']
  /** It is called for each reply that the engine does not make, and so has no event for. */
  onOwnReply(access: Access): void
}

export class Front {
  readonly #core: Core
  readonly #respond: (request: Request, client: Recipient) => void
  readonly #onOwnReply: FrontOptions['onOwnReply']

  constructor(core: Core, { admin, onOwnReply }: FrontOptions) {
    this.#core = core
    this.#onOwnReply = onOwnReply
    this.#respond = createResponder(core.engine, core.originFor, {
      admin,
      onPurgeReply: ({ status, outcome }, request) => onOwnReply({ status, outcome, request }),
    })
  }

  read(wire: WireRequest): Request | Rejection {
    return readRequest(wire, this.#core.engine.gateway)
  }

  serve(wire: WireRequest, client: Recipient): void {
    const request = this.read(wire)
    if (isRejection(request)) client.send(this.refuse(request, wire))
    else this.#respond(request, client)
  }

  refuse(rejection: Rejection, refused: Refused): Reply {
    const reply = rejectionReply(rejection)
    this.#onOwnReply({ status: reply.status, outcome: reply.outcome, refused })
    return reply
  }

  /** Joins a WebSocket to the origin of its rule. `head` is what the client sent after its handshake. Never rejects. */
  async tunnel(request: Request, socket: Duplex, head: Buffer): Promise<void> {
    const { engine, originFor } = this.#core
    const { host, target, headers } = request
    const rule = engine.rules.match(host, target)
    const addedHeaders = ['Via', VIA, 'Cache-Status', formatCacheStatus(UPGRADE)]
    try {
      const handshake = { socket, head, target, headers: headers.forwarded, addedHeaders }
      const { status, error } = await originFor(rule).tunnel(handshake)
      const metrics = engine.metrics.of(rule)
      if (error) {
        metrics.originErrors++
        engine.events.report(error, request)
      }
      metrics.countReply({ outcome: UPGRADE })
      this.#onOwnReply({ status, outcome: UPGRADE, request })
    } catch (error) {
      engine.events.report(error, request)
      socket.destroy()
    }
  }
}
