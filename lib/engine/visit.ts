import { type Origin, OriginError, type OriginRequest, type OriginResponse, type Waiter } from '../origin/origin.js'
import type { Lookup } from '../policy/plan.js'
import type { Request } from '../policy/request.js'
import type { Rule } from '../policy/rule.js'
import type { VariantQuery } from '../policy/variant.js'
import type { Cache } from '../store/cache.js'
import type { EngineEvents } from './events.js'
import type { Figures } from './figures.js'
import type { BrotliQueue } from './hit/brotli-queue.js'
import type { Predictor } from './miss/predictor.js'
import type { Purger } from './purger.js'
import type { WeakenedTags } from './weakened-tags.js'

/** What all requests of one engine share. */
export interface Services {
  now(): number
  events: EngineEvents
  figures: Figures
  predictor: Predictor
  brotli: BrotliQueue
  weakened: WeakenedTags
  purger: Purger
}

/** A request on its way through the engine. */
export interface Trip {
  request: Request
  rule: Rule
  cache: Cache
  origin: Origin
  client: Waiter
  services: Services
}

/** A trip that may use the cache. */
export interface Visit extends Trip {
  lookup: Lookup
  query: VariantQuery
  /** The purge log's position when the request came. */
  position: number
}

/** Every origin request goes through here, to be counted and timed. A failure is reported, and given as a value. */
export async function askOrigin(
  trip: Trip,
  request: OriginRequest,
  waiter: Waiter,
): Promise<OriginResponse | OriginError> {
  const figures = trip.services.figures.of(trip.rule)
  const start = performance.now()
  try {
    const response = await trip.origin.fetch(request, waiter)
    figures.countOriginResponse((performance.now() - start) / 1000)
    return response
  } catch (error) {
    if (!(error instanceof OriginError)) throw error
    if (error.kind !== 'cancelled') {
      figures.originErrors++
      trip.services.events.report(error, trip.request)
    }
    return error
  }
}
