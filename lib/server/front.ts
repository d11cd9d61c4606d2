import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import { type Reply, VIA } from '../engine/reply.js'
import { formatCacheStatus, type Outcome } from '../policy/reasons.js'
import { isRejection, type Rejection, type Request, readRequest } from '../policy/request.js'
import type { Core } from '../transport/core.js'
import { type Incoming, wireRequest } from '../transport/incoming.js'
import { createProxy, type ProxyOptions, rejectionReply } from '../transport/proxy.js'
import { checkRequestHead, refusal } from '../transport/request-limits.js'
import type { Writer } from '../transport/writer.js'
import { endWith } from './last-reply.js'
import type { Arrival } from './log/access.js'

export const NO_CONNECT = refusal(501, 'This is a reverse proxy: it does not take CONNECT.')
export const UNKNOWN_EXPECTATION = refusal(417, 'The only expectation supported is 100-continue.')

const UPGRADE: Outcome = { forward: 'bypass', detail: 'upgrade' }

export interface FrontOptions {
  admin: ProxyOptions['admin']
  /** Hears of each answer that the engine does not make. */
  onOwnReply(reply: Pick<Reply, 'status' | 'outcome'>, incoming: Arrival, request?: Request): void
}

/** What the public listener does with a request, whichever protocol brought it. */
export class Front {
  readonly serve: (incoming: Incoming, client: Writer) => void
  readonly #core: Core
  readonly #onOwnReply: FrontOptions['onOwnReply']

  constructor(core: Core, options: FrontOptions) {
    this.#core = core
    this.#onOwnReply = options.onOwnReply
    this.serve = createProxy(core.engine, core.originFor, options)
  }

  refuse(rejection: Rejection, incoming: Arrival): Reply {
    const reply = rejectionReply(rejection)
    this.#onOwnReply(reply, incoming)
    return reply
  }

  /** Joins a WebSocket handshake, and the connection behind it, to the origin of its rule. Never rejects. */
  async tunnel(incoming: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    const { engine, originFor } = this.#core
    const request = checkRequestHead(incoming) ?? readRequest(wireRequest(incoming), engine.gateway)
    if (isRejection(request)) return endWith(socket, this.refuse(request, incoming))
    const { host, target, headers } = request
    const rule = engine.rules.match(host, target)
    const addedHeaders = ['Via', VIA, 'Cache-Status', formatCacheStatus(UPGRADE)]
    try {
      const handshake = { incoming, socket, head, target, headers: headers.forwarded, addedHeaders }
      const { status, error } = await originFor(rule).tunnel(handshake)
      const metrics = engine.metrics.of(rule)
      if (error) {
        metrics.originErrors++
        engine.events.report(error, request)
      }
      metrics.countReply({ outcome: UPGRADE })
      this.#onOwnReply({ status, outcome: UPGRADE }, incoming, request)
    } catch (error) {
      engine.events.report(error, request)
      socket.destroy()
    }
  }
}
