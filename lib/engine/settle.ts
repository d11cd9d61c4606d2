import { holdsComputedTag } from '../http/etag.js'
import { Fields } from '../http/fields.js'
import { discard } from '../http/message.js'
import { OriginError, type OriginResponse } from '../origin/origin.js'
import type { Forward, Outcome, Reason } from '../policy/reasons.js'
import { coversError, isOriginFailure, secondsLeft } from '../policy/terms.js'
import { withCatchUp } from './catch-up.js'
import { cutToRange, deliverArriving, deliverEntry, deliverUnstored } from './deliver.js'
import type { Draft } from './draft.js'
import type { Answer, Arriving, Complete, Fill } from './fill.js'
import { plainRequest, verbatimRequest } from './fill-request.js'
import { asksForRange } from './ranges.js'
import { originFailure, type Reply } from './reply.js'
import { type Known, known } from './storing.js'
import { askOrigin, type Visit } from './visit.js'

/** Why a request could not be answered at once, and the entry that it found, if any. */
export interface Miss {
  forward: Forward
  stale: Known | undefined
}

/** A client's part in a fill. Only the leader's request was sent. */
export type Role = 'leader' | 'follower'

/** Waits for a fill's answer, getting its 1xx responses meanwhile. */
export async function attend({ client }: Visit, fill: Fill): Promise<Answer> {
  const leave = () => fill.audience.delete(client)
  fill.audience.add(client)
  client.gone.onCancel(leave)
  try {
    return await fill.answer
  } finally {
    client.gone.off(leave)
    leave()
  }
}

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
  const stale = standIn(visit, miss)
  if (stale) return stale
  return originFailure(error, { forward: miss.forward })
}

/** Gives a client the response to its own request, which could not be stored. */
export function answerUnstored(visit: Visit, miss: Miss, response: OriginResponse, reason: Reason): Reply {
  const stale = isOriginFailure(response.status) ? standIn(visit, miss, response.status) : undefined
  if (stale) {
    discard(response.body)
    return stale
  }
  const forward = reason === 'cookie' || reason === 'authorization' ? 'bypass' : miss.forward
  return deliverUnstored(visit, response, { forward, detail: reason })
}

/** The whole body is of no use to the cache, so the origin is asked for just the range. */
export async function askForRange(visit: Visit, miss: Miss, reason: Reason): Promise<Reply> {
  const response = await askOrigin(visit, verbatimRequest(visit.lookup, 'GET'), visit.client)
  return response instanceof OriginError
    ? answerFailure(visit, miss, response)
    : answerUnstored(visit, miss, response, reason)
}

function outcomeOf(miss: Miss, role: Role, draft: Draft, refused: Reason | undefined): Outcome {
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

/** Answers from a body that is arriving: with the entry if that comes soon, or is needed; otherwise as a stream. */
export async function answerArriving(
  visit: Visit,
  miss: Miss,
  role: Role,
  fill: Fill,
  arriving: Arriving,
): Promise<Reply> {
  const { request, lookup, client, origin, cache, services } = visit
  const { draft, response } = arriving
  const reader = arriving.body.open()
  const leave = () => reader.destroy()
  client.gone.onCancel(leave)
  const ranged = asksForRange(request) && response.status === 200
  const awaitsTag = !draft.origin.has('etag') && holdsComputedTag(request.sender.received.get('if-none-match'))
  const result = await (ranged || awaitsTag ? arriving.outcome : arriving.promptOutcome)
  client.gone.off(leave)

  const instead = (reply: Reply | Promise<Reply>) => {
    reader.destroy()
    return reply
  }
  if (typeof result === 'object') return instead(answerComplete(visit, miss, role, result))
  const stale = result === 'incomplete' ? standIn(visit, miss) : undefined
  if (stale) return instead(stale)
  if (result !== undefined && ranged && origin.repeatable) return instead(askForRange(visit, miss, result))

  const refused = result ?? (cache.log.screen(draft.head, fill.position) ? undefined : 'purged')
  const delivery = {
    outcome: outcomeOf(miss, role, draft, refused),
    now: services.now(),
    firstHand: role === 'leader' ? draft : undefined,
  }
  const again = () => {
    const { headers, ...rest } = plainRequest(lookup, 'GET')
    return { ...rest, headers: headers.with('Accept-Encoding', response.headers.get('content-encoding') ?? 'identity') }
  }
  const reply = deliverArriving(visit, draft, withCatchUp(reader, visit, again), delivery)
  if (role === 'leader') reply.trailers = response.trailers
  else
    reply.trailers =
      response.trailers && (() => new Fields(response.trailers?.() ?? []).with('set-cookie', undefined).lines)
  return ranged ? cutToRange(visit, reply) : reply
}
