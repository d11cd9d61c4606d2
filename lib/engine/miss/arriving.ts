import { holdsComputedTag } from '../../http/etag.js'
import { contentLength, Fields } from '../../http/fields.js'
import type { Reason } from '../../policy/reasons.js'
import type { Request } from '../../policy/request.js'
import { cutToRange, deliverArriving } from '../delivery/deliver.js'
import { asksForRange } from '../delivery/ranges.js'
import type { Draft } from '../fill/draft.js'
import type { Arriving, Complete, Fill } from '../fill/fill.js'
import type { Reply } from '../reply.js'
import type { Visit } from '../visit.js'
import { withCatchUp } from './catch-up.js'
import { answerComplete, askForRange, type Miss, outcomeOf, type Role, standIn } from './settle.js'

/** How long a range or a condition waits for a whole body. After that the client gets all of it, as it arrives. */
const LONGEST_WAIT_MS = 5000

/** Answers from a body that is arriving: with the entry if that comes soon, or is needed; otherwise as a stream. */
export async function answerArriving(
  visit: Visit,
  miss: Miss,
  role: Role,
  fill: Fill,
  arriving: Arriving,
): Promise<Reply> {
  const { request, client, origin, cache, services } = visit
  const { draft, response } = arriving
  const reader = arriving.body.open()
  const ranged = asksForRange(request) && response.status === 200
  client.gone.onCancel(reader.destroy)
  const result = await (needsWholeBody(request, draft, ranged) ? wholeBody(arriving) : arriving.promptOutcome)

  const instead = (reply: Reply | Promise<Reply>) => {
    reader.destroy()
    return reply
  }
  if (typeof result === 'object') return instead(answerComplete(visit, miss, role, result))
  const stale = result === 'incomplete' ? standIn(visit, miss) : undefined
  if (stale) return instead(stale)
  if (result !== undefined && ranged && origin.repeatable) return instead(askForRange(visit, miss, result))

  const refused = result ?? (cache.log.screen(draft.head, fill.position) ? undefined : 'purged')
  const reply = deliverArriving(visit, draft, withCatchUp(reader, visit, response), {
    outcome: outcomeOf(miss, role, draft, refused),
    now: services.now(),
    firstHand: role === 'leader' ? draft : undefined,
  })
  const { trailers } = response
  reply.trailers =
    role === 'leader' ? trailers : trailers && (() => new Fields(trailers()).without(draft.personalNames).lines)
  // Ranges count in plain bytes, as they will on a hit.
  return ranged && draft.coding === 'identity' ? cutToRange(visit, reply) : reply
}

/** One range of a plain body of known length can be cut from the stream. A computed tag needs every byte. */
function needsWholeBody({ sender }: Request, { origin, coding }: Draft, ranged: boolean): boolean {
  const { received } = sender
  const namesComputedTag = (header: string) => !origin.has('etag') && holdsComputedTag(received.get(header))
  if (namesComputedTag('if-none-match') || namesComputedTag('if-match')) return true
  if (!ranged) return false
  const several = received.get('range')?.includes(',')
  return several || coding !== 'identity' || contentLength(origin) === undefined || namesComputedTag('if-range')
}

function wholeBody({ outcome }: Arriving): Promise<Complete | Reason | undefined> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, LONGEST_WAIT_MS, undefined)
    outcome.then(resolve, () => resolve(undefined)).finally(() => clearTimeout(timer))
  })
}
