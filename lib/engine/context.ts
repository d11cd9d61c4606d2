import { type Origin, OriginError, type OriginRequest, type OriginResponse, type Waiter } from '../origin/origin.js'
import type { Lookup } from '../policy/plan.js'
import type { Request } from '../policy/request.js'
import type { Rule } from '../policy/rule.js'
import type { VariantMatcher } from '../policy/variant.js'
import type { Cache } from '../store/cache.js'
import type { BrotliQueue } from './services/brotli-queue.js'
import type { EngineEvents } from './services/events.js'
import type { Metrics } from './services/metrics.js'
import type { Predictor } from './services/predictor.js'
import type { Purger } from './services/purger.js'
import type { WeakenedEtags } from './services/weakened-etags.js'

/** What all requests of one engine share. */
export interface Services {
  now(): number
  events: EngineEvents
  metrics: Metrics
  predictor: Predictor
  brotli: BrotliQueue
  weakened: WeakenedEtags
  purger: Purger
}

/** A request on its way through the engine. */
export interface RequestContext {
  request: Request
  rule: Rule
  cache: Cache
  origin: Origin
  client: Waiter
  services: Services
}

/** A trip that may use the cache. */
export interface CacheContext extends RequestContext {
  lookup: Lookup
  matcher: VariantMatcher
  /** The purge log's position when the request came. */
  position: number
}

/** Every origin request goes through here, to be counted and timed. A failure is reported, and given as a value. */
export async function askOrigin(
  context: RequestContext,
  request: OriginRequest,
  waiter: Waiter,
): Promise<OriginResponse | OriginError> {
  const metrics = context.services.metrics.of(context.rule)
  const start = performance.now()
  try {
    const response = await context.origin.fetch(request, waiter)
    metrics.countOriginResponse((performance.now() - start) / 1000)
    return response
  } catch (error) {
    if (!(error instanceof OriginError)) throw error
    if (error.kind !== 'cancelled') {
      metrics.originErrors++
      context.services.events.report(error, context.request)
    }
    return error
  }
}
