import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Engine } from '../engine/engine.js'
import { ownReply, type Reply, stamp } from '../engine/reply.js'
import type { Origin } from '../origin/origin.js'
import { isRejection, type Rejection, readRequest } from '../policy/request.js'
import type { Rule } from '../policy/rule.js'
import { wireRequest } from './incoming.js'
import { ResponseWriter } from './outgoing.js'

export function rejectionReply({ status, reason, message }: Rejection): Reply {
  return stamp(ownReply(status, message, { forward: 'bypass', detail: reason }))
}

/** A `node:http` handler that answers from the cache, or else from the network. */
export function createProxyHandler(engine: Engine, originFor: (rule: Rule) => Origin) {
  return (incoming: IncomingMessage, response: ServerResponse): void => {
    const client = new ResponseWriter(response)
    const request = readRequest(wireRequest(incoming), engine.gateway)
    const reply = isRejection(request) ? rejectionReply(request) : engine.respond(request, { client, originFor })
    if (reply instanceof Promise) void reply.then((settled) => client.send(settled))
    else client.send(reply)
  }
}
