import type { IncomingMessage } from 'node:http'
import type { Engine, Route } from '../../engine/engine.js'
import type { Nesting } from '../../engine/esi/nesting.js'
import { isSafeMethod } from '../../http/message.js'
import type { OriginRequest } from '../../origin/origin.js'
import type { Outcome } from '../../policy/reasons.js'
import type { Rule } from '../../policy/rule.js'
import type { Deadlines, Timeouts } from '../../util/deadlines.js'
import type { AppClient } from '../client/app-client.js'
import type { AppRequest } from '../client/app-request.js'

/** What the `middleware()` and `wrap()` of one cache share. */
export interface AppServices {
  engine: Engine
  deadlines: Deadlines
  timeoutsFor(rule: Rule): Timeouts
}

/** One request's way through one `middleware()` or `wrap()`. */
export interface MiddlewareContext extends AppRequest, Route {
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

/** Nobody else waits for a request that goes past the cache, so its pace is the app's own business. */
export function goesPast({ request }: MiddlewareContext, forwarded: OriginRequest): boolean {
  return (
    forwarded.headers === request.headers.forwarded || forwarded.body !== undefined || !isSafeMethod(request.method)
  )
}
