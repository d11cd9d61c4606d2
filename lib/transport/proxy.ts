import type { Admin } from '../admin/admin.js'
import { LarderError } from '../config/error.js'
import type { Engine } from '../engine/engine.js'
import { ownReply, type Reply, stamp } from '../engine/reply.js'
import type { Origin } from '../origin/origin.js'
import { isRejection, type Rejection, type Request, readRequest } from '../policy/request.js'
import type { Rule } from '../policy/rule.js'
import { type Incoming, wireRequest } from './incoming.js'
import { checkRequestHead } from './request-limits.js'
import type { Recipient } from './writer.js'

export interface ProxyOptions {
  /** Answers `PURGE`, which otherwise goes to the origin like any unknown method. */
  admin?: Pick<Admin, 'answerPurgeMethod'>
  /** Hears of each reply that the engine does not make, and so has no event for. */
  onOwnReply?(reply: Reply, incoming: Incoming, request?: Request): void
}

const BODY_CONSUMED =
  'The request body was read before it reached larder.proxy(), so it cannot be forwarded. Mount the proxy ahead of any body parser.'

export function rejectionReply({ status, reason, message }: Rejection): Reply {
  return stamp(ownReply(status, message, { forward: 'bypass', detail: reason }))
}

/** Gives a function that answers a request of `node:http` or `node:http2` from the cache, or else from the network. */
export function createProxy(engine: Engine, originFor: (rule: Rule) => Origin, { admin, onOwnReply }: ProxyOptions) {
  function own(reply: Reply, incoming: Incoming, request?: Request): Reply {
    onOwnReply?.(reply, incoming, request)
    return reply
  }

  function answer(incoming: Incoming, client: Recipient): Reply | Promise<Reply> {
    const request = checkRequestHead(incoming) ?? readRequest(wireRequest(incoming), engine.gateway)
    if (isRejection(request)) return own(rejectionReply(request), incoming)
    if (request.method === 'PURGE' && admin) {
      return admin.answerPurgeMethod(request).then((reply) => own(reply, incoming, request))
    }
    if (request.body === undefined || !(incoming.readableDidRead || incoming.readableEnded)) {
      return engine.respond(request, { client, originFor })
    }
    const body = keptBody(incoming)
    if (body) return engine.respond({ ...request, body }, { client, originFor })
    engine.events.report(new LarderError('usage', BODY_CONSUMED), request)
    return own(stamp(ownReply(500, BODY_CONSUMED, { forward: 'bypass', detail: 'internal-error' })), incoming, request)
  }

  return (incoming: Incoming, client: Recipient): void => {
    const reply = answer(incoming, client)
    if (reply instanceof Promise) void reply.then((settled) => client.send(settled))
    else client.send(reply)
  }
}

/** The very bytes that were sent, if a body parser kept them. What it parsed or inflated is no longer the same body. */
function keptBody(incoming: Incoming & { rawBody?: unknown; body?: unknown }): Buffer | undefined {
  const { rawBody, body, headers } = incoming
  const kept = [rawBody, body].find((each) => Buffer.isBuffer(each))
  if (kept === undefined || headers['content-encoding'] !== undefined) return undefined
  return kept.length === Number(headers['content-length'] ?? kept.length) ? kept : undefined
}
