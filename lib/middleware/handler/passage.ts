import type { IncomingMessage } from 'node:http'
import type { Engine, Route } from '../../engine/engine.js'
import type { Nesting } from '../../engine/fragments/nesting.js'
import { Fields } from '../../http/fields.js'
import { EMPTY_BODY, isSafeMethod } from '../../http/message.js'
import type { OriginRequest, OriginResponse } from '../../origin/origin.js'
import type { Outcome } from '../../policy/reasons.js'
import type { Rule } from '../../policy/rule.js'
import type { AppClient } from '../client/app-client.js'
import type { AppRequest } from '../client/app-request.js'
import { watchSession } from '../client/session.js'
import type { Capture } from './capture.js'
import type { Deadlines, Timeouts } from './deadlines.js'

/** What the `middleware()` and `wrap()` of one cache share. */
export interface AppServices {
  engine: Engine
  deadlines: Deadlines
  timeoutsFor(rule: Rule): Timeouts
}

/** One request's way through one `middleware()` or `wrap()`. */
export interface Passage extends AppRequest, Route {
  client: AppClient
  rule: Rule
  services: AppServices
  inclusion: Inclusion | undefined
  /** Steps aside for a cache further in, which answers the client instead. */
  stepAside(): void
}

/** Of a request that was made for an include: where in its page it stands, and what its cache did with it. */
export interface Inclusion {
  nesting: Nesting
  outcome: Outcome
}

export const inclusions = new WeakMap<IncomingMessage, Inclusion>()

/** A cache that a request has gone through already. */
export interface Enclosure {
  engine: Engine
  /** Leaves the request to a cache further in. False if it is too late for that, and the handler is simply to run. */
  release(): boolean
}

export const enclosures = new WeakMap<IncomingMessage, Enclosure>()

/** What the engine is told when a cache further in takes a request over. No setting can make it store this. */
export const NOT_MINE: OriginResponse = { status: 404, headers: new Fields(['Vary', '*']), body: EMPTY_BODY }

/**
 * The answer of a handler, unless the request meets another cache on its way there. That one has the last word:
 * storing its answer here as well would put a copy beyond the reach of its terms and its tags.
 */
export function answerUnlessReleased(
  passage: Passage,
  incoming: IncomingMessage,
  capture: Capture,
  handOver: () => void,
): Promise<OriginResponse> {
  const hasChangedSession = watchSession(passage.incoming)
  return new Promise((resolve, reject) => {
    capture.answer.then((response) => {
      const refusedAhead = passage.client.refusalsAhead()
      if (hasChangedSession()) refusedAhead.push('set-cookie')
      resolve({ ...response, refusedAhead })
    }, reject)
    enclosures.set(incoming, {
      engine: passage.services.engine,
      release() {
        if (capture.over || capture.response.headersSent) return false
        resolve(NOT_MINE)
        if (passage.client.answered) {
          capture.answer.then(({ body }) => Buffer.isBuffer(body) || body.resume(), reject)
          return false
        }
        enclosures.delete(incoming)
        passage.stepAside()
        capture.unwatch()
        handOver()
        return true
      },
    })
  })
}

/** Nobody else waits for a request that goes past the cache, so its pace is the app's own business. */
export function goesPast({ request }: Passage, forwarded: OriginRequest): boolean {
  return forwarded.headers === request.sender.forwarded || forwarded.body !== undefined || !isSafeMethod(request.method)
}
