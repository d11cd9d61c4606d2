import type { Forward } from '../../policy/reasons.js'
import { deadlinesFor, freshnessOf } from '../../policy/reuse.js'
import type { Entry } from '../../store/entry.js'
import { findFill, startFill, withdrawFill } from '../collapse/fills.js'
import { follow } from '../collapse/follow.js'
import type { CacheContext } from '../context.js'
import type { Miss } from '../deliver/miss.js'
import { isConditionalOrRange } from '../fetch/origin-request.js'
import { answerFromEntry, mayFill } from '../lookup/hit.js'
import { passOn } from '../pass.js'
import { ownReply, type Reply } from '../reply.js'
import { type Candidate, findBestEntry, promote } from '../store/storing.js'
import { answerHeadMiss } from './head-miss.js'
import { lead } from './lead.js'

/** A request waits for at most this many fills of others before it makes its own. */
const MOST_WAITS = 3

/** Answers a request that memory could not: from a lower tier, from another request's fetch, or from its own. */
export async function answerMiss(context: CacheContext): Promise<Reply> {
  const { lookup, cache, matcher, services, request, origin } = context
  const expectsUnshareable = () => services.predictor.expectsUnshareable(lookup, services.now())
  const below = cache.backing && !expectsUnshareable() ? await readBelow(context) : undefined
  let vary = cache.memory.varyOf(matcher) ?? below?.entry.vary ?? []
  let released = false

  for (let waits = 0; ; waits++) {
    const best = findBestEntry(context, below)
    const hit = best && answerFromEntry(context, best, services.now())
    if (hit) return hit
    // With an entry to revalidate, the origin's validators are worth more than the client's.
    const revalidates = best !== undefined && deadlinesFor(best.entry.reuse, lookup.credentials) !== undefined
    const verbatim = lookup.hasAuthorization || (expectsUnshareable() && !revalidates)
    const miss: Miss = { forward: whyForwarded(context, best), stale: best, verbatim }
    if (lookup.directives?.onlyIfCached) {
      return ownReply(504, 'The request asked only for a stored response, and there is none.', {
        forward: miss.forward,
        detail: 'only-if-cached',
      })
    }

    const alone: boolean =
      released || waits === MOST_WAITS || lookup.directives?.noCache === true || expectsUnshareable()
    const fill = alone ? undefined : findFill(context, vary)
    if (fill !== undefined) {
      const result = await follow(context, fill, miss)
      if ('status' in result) return result
      if (result.spent) withdrawFill(context, vary, fill)
      released = result.released
      vary = result.vary ?? vary
      continue
    }

    if (!mayFill(context)) return passOn(context, 'read-before-cache')
    // An origin that can be asked only once cannot have a GET behind the HEAD, so it gets the GET alone.
    if (request.method === 'HEAD' && (origin.repeatable || verbatim)) return answerHeadMiss(context, miss, vary)
    const collapseVary = alone || (verbatim && isConditionalOrRange(lookup)) ? undefined : vary
    return lead(context, startFill(context, { previous: best?.entry, verbatim, collapseVary }), miss)
  }
}

async function readBelow(context: CacheContext): Promise<Candidate | undefined> {
  const { cache, matcher, lookup, services } = context
  const { position } = cache.log
  const found = await cache.backing?.read(
    matcher,
    (entry: Entry) => freshnessOf(entry.reuse, lookup, services.now()) === 'fresh',
  )
  return found && promote(context, found, position)
}

function whyForwarded({ cache, matcher, lookup, services }: CacheContext, best: Candidate | undefined): Forward {
  if (best === undefined) return cache.memory.varyOf(matcher) === undefined ? 'uri-miss' : 'vary-miss'
  const freshness = freshnessOf(best.entry.reuse, lookup, services.now())
  return freshness === 'forbidden' || freshness === 'declined' ? 'request' : 'stale'
}
