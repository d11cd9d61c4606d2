import { discard } from '../../http/message.js'
import { OriginError, type OriginResponse } from '../../origin/origin.js'
import type { Forward, Outcome, Reason } from '../../policy/reasons.js'
import { coversError, isOriginFailure, secondsLeft } from '../../policy/terms.js'
import { deliverEntry, deliverUnstored } from '../delivery/deliver.js'
import type { Draft } from '../fill/draft.js'
import type { Complete } from '../fill/fill.js'
import { verbatimRequest } from '../fill/fill-request.js'
import { type Known, known } from '../fill/storing.js'
import { clientGone, originFailure, type Reply } from '../reply.js'
import { askOrigin, type Visit } from '../visit.js'

/** Why a request could not be answered at once, and the entry that it found, if any. */
export interface Miss {
  forward: Forward
  stale: Known | undefined
  /** Whether the origin gets the request with its own conditions and range. */
  verbatim: boolean
}

/** A client's part in a fill. Only the leader's request was sent. */
export type Role = 'leader' | 'follower'

/** The stale entry in place of a failure, if its terms allow that and no purge has reached it meanwhile. */
export function standIn(visit: Visit, miss: Miss, forwardStatus?: number): Reply | undefined {
  const { lookup, services } = visit
  const now = services.now()
  const entry = known(visit, miss.stale)?.entry
  if (entry === undefined || !coversError(entry.terms, lookup, now)) return undefined
  const ttl = secondsLeft(entry.terms, lookup.credentials, now)
  return deliverEntry(visit, entry, {
    outcome: { forward: miss.forward, forwardStatus, ttl, detail: 'stale-if-error' },
    now,
  })
}

export function answerFailure(visit: Visit, miss: Miss, error: OriginError): Reply {
  const outcome = { forward: miss.forward }
  return visit.client.gone.cancelled ? clientGone(outcome) : (standIn(visit, miss) ?? originFailure(error, outcome))
}

/** Gives a client the response to its own request, which could not be stored. */
export function answerUnstored(visit: Visit, miss: Miss, response: OriginResponse, reason: Reason): Reply {
  const stale = isOriginFailure(response.status) ? standIn(visit, miss, response.status) : undefined
  if (stale) {
    discard(response.body)
    return stale
  }
  const isPartial = reason === 'status' && (response.status === 206 || response.status === 304)
  const detail = (isPartial ? whyAskedForLess(visit) : undefined) ?? reason
  const forward = detail === 'cookie' || detail === 'authorization' ? 'bypass' : miss.forward
  return deliverUnstored(visit, response, { forward, detail }, miss.verbatim)
}

/** A 206 or 304 is never stored, but the real reason is why the client's range or condition was forwarded. */
function whyAskedForLess({ lookup, services }: Visit): Reason | undefined {
  return services.predictor.reasonFor(lookup, services.now()) ?? (lookup.signed ? 'authorization' : undefined)
}

/** The whole body is of no use to the cache, so the origin is asked for just the range. */
export async function askForRange(visit: Visit, miss: Miss, reason: Reason): Promise<Reply> {
  const response = await askOrigin(visit, verbatimRequest(visit.lookup, 'GET'), visit.client)
  return response instanceof OriginError
    ? answerFailure(visit, miss, response)
    : answerUnstored(visit, { ...miss, verbatim: true }, response, reason)
}

export function outcomeOf(miss: Miss, role: Role, draft: Draft, refused: Reason | undefined): Outcome {
  return {
    forward: miss.forward,
    stored: refused === undefined,
    collapsed: role === 'follower',
    detail: refused ?? draft.unreusable,
  }
}

export function answerComplete(
  visit: Visit,
  miss: Miss,
  role: Role,
  { draft, entry, revalidated, refused }: Complete,
): Reply {
  const outcome = outcomeOf(miss, role, draft, refused)
  if (revalidated) outcome.forwardStatus = 304
  return deliverEntry(visit, entry, {
    outcome,
    now: visit.services.now(),
    firstHand: role === 'leader' ? draft : undefined,
  })
}
