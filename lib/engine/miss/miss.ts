import type { Forward } from '../../policy/reasons.js'
import { deadlinesFor, standingOf } from '../../policy/terms.js'
import type { Entry } from '../../store/entry.js'
import { asksForLess } from '../fill/fill-request.js'
import { findFill, startFill, withdrawFill } from '../fill/fills.js'
import { type Known, known, promote } from '../fill/storing.js'
import { answerFromEntry, mayFill } from '../hit/hit.js'
import { passOn } from '../pass.js'
import { ownReply, type Reply } from '../reply.js'
import type { Visit } from '../visit.js'
import { follow } from './follow.js'
import { answerHeadMiss } from './head-miss.js'
import { lead } from './lead.js'
import type { Miss } from './settle.js'

/** A request waits for at most this many fills of others before it makes its own. */
const MOST_WAITS = 3

/** Answers a request that memory could not: from a lower tier, from another request's fetch, or from its own. */
export async function answerMiss(visit: Visit): Promise<Reply> {
  const { lookup, cache, query, services, request, origin } = visit
  const expectsUnshareable = () => services.predictor.expectsUnshareable(lookup, services.now())
  const below = cache.backing && !expectsUnshareable() ? await readBelow(visit) : undefined
  let vary = cache.memory.varyOf(query) ?? below?.entry.vary ?? []
  let released = false

  for (let waits = 0; ; waits++) {
    const best = known(visit, below)
    const hit = best && answerFromEntry(visit, best, services.now())
    if (hit) return hit
    // With an entry to revalidate, the origin's validators are worth more than the client's.
    const revalidates = best !== undefined && deadlinesFor(best.entry.terms, lookup.credentials) !== undefined
    const verbatim = lookup.signed || (expectsUnshareable() && !revalidates)
    const miss: Miss = { forward: whyForwarded(visit, best), stale: best, verbatim }
    if (lookup.wishes?.onlyIfCached) {
      return ownReply(504, 'The request asked only for a stored response, and there is none.', {
        forward: miss.forward,
        detail: 'only-if-cached',
      })
    }

    const alone: boolean = released || waits === MOST_WAITS || lookup.wishes?.noCache === true || expectsUnshareable()
    const fill = alone ? undefined : findFill(visit, vary)
    if (fill !== undefined) {
      const result = await follow(visit, fill, miss)
      if ('status' in result) return result
      if (result.spent) withdrawFill(visit, vary, fill)
      released = result.released
      vary = result.vary ?? vary
      continue
    }

    if (!mayFill(visit)) return passOn(visit, 'read-before-cache')
    // An origin that can be asked only once cannot have a GET behind the HEAD, so it gets the GET alone.
    if (request.method === 'HEAD' && (origin.repeatable || verbatim)) return answerHeadMiss(visit, miss, vary)
    const sharedBy = alone || (verbatim && asksForLess(lookup)) ? undefined : vary
    return lead(visit, startFill(visit, { previous: best?.entry, verbatim, sharedBy }), miss)
  }
}

async function readBelow(visit: Visit): Promise<Known | undefined> {
  const { cache, query, lookup, services } = visit
  const { position } = cache.log
  const found = await cache.backing?.read(
    query,
    (entry: Entry) => standingOf(entry.terms, lookup, services.now()) === 'fresh',
  )
  return found && promote(visit, found, position)
}

function whyForwarded({ cache, query, lookup, services }: Visit, best: Known | undefined): Forward {
  if (best === undefined) return cache.memory.varyOf(query) === undefined ? 'uri-miss' : 'vary-miss'
  const standing = standingOf(best.entry.terms, lookup, services.now())
  return standing === 'forbidden' || standing === 'declined' ? 'request' : 'stale'
}
