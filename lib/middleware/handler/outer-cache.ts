// One request may meet two caches. The inner one has the last word: storing its answer in the outer one as well would
// put a copy beyond the reach of its terms and its tags.
import type { IncomingMessage } from 'node:http'
import type { Engine } from '../../engine/engine.js'
import { Fields } from '../../http/fields.js'
import { EMPTY_BODY } from '../../http/message.js'
import type { OriginRequest, OriginResponse } from '../../origin/origin.js'
import type { Capture } from './capture.js'
import { goesPast, type MiddlewareContext } from './context.js'
import { heedCodeAhead } from './said-ahead.js'

/** A cache that a request has gone through already. */
export interface OuterCache {
  engine: Engine
  /** The client's raw headers, which that cache may have changed since. */
  sent: readonly string[]
  /** Leaves the request to a cache further in. False if it is too late for that, and the handler is simply to run. */
  release(): boolean
}

export const outerCaches = new WeakMap<IncomingMessage, OuterCache>()

/** What the engine is told when a cache further in takes a request over. No setting can make it store this. */
export const NOT_MINE: OriginResponse = { status: 404, headers: new Fields(['Vary', '*']), body: EMPTY_BODY }

export interface Run {
  forwarded: OriginRequest
  /** The request object that the handler is given. */
  incoming: IncomingMessage
  capture: Capture
  /** Connects the client with a cache further in. */
  handOver(): void
}

/** The answer of a handler that is about to run, unless the request meets another cache on its way there. */
export function answerUnlessReleased(context: MiddlewareContext, run: Run): Promise<OriginResponse> {
  const { forwarded, incoming, capture } = run
  const heed = goesPast(context, forwarded) ? undefined : heedCodeAhead(context, forwarded)
  return new Promise((resolve, reject) => {
    capture.answer.then((response) => resolve(heed && !context.superseded ? heed(response) : response)).catch(reject)
    outerCaches.set(incoming, {
      engine: context.services.engine,
      sent: context.sent,
      release() {
        if (capture.over || capture.response.headersSent) return false
        resolve(NOT_MINE)
        if (context.client.answered) {
          capture.answer.then(({ body }) => Buffer.isBuffer(body) || body.resume(), reject)
          return false
        }
        outerCaches.delete(incoming)
        context.stepAside()
        capture.unwatch()
        run.handOver()
        return true
      },
    })
  })
}
