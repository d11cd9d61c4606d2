import { meetsPrecondition } from '../../http/conditional.js'
import { Fields } from '../../http/fields.js'
import { discard } from '../../http/message.js'
import type { Request } from '../../policy/request.js'
import type { CacheContext } from '../context.js'
import { passOn } from '../pass.js'
import type { Reply } from '../reply.js'
import { answerMiss } from './miss.js'

/**
 * Answers a read that bears `If-Match` or `If-Unmodified-Since`. The cache serves it if its response meets the
 * condition. Only the origin may say 412 (RFC 9111 §4.3.2), so any other is passed on.
 */
export async function answerPreconditioned(context: CacheContext): Promise<Reply> {
  const { request, lookup, origin, services } = context
  const goesAsSent = lookup.hasAuthorization || services.predictor.expectsUnshareable(lookup, services.now())
  if (goesAsSent || !origin.repeatable) return passOn(context, 'precondition')
  const reply = await answerMiss(context)
  if (suitsPrecondition(request, reply, services.now())) return reply
  discard(reply.body)
  return passOn(context, 'precondition')
}

export function suitsPrecondition(
  request: Request,
  { status, headers }: Pick<Reply, 'status' | 'headers'>,
  now: number,
): boolean {
  // RFC 9110 §13.2.1: conditions do not apply to a redirect or an error. 304 and 416 stand for a 200.
  const applies = status < 300 || status === 304 || status === 416
  return !applies || meetsPrecondition(request.headers.received, new Fields(headers), now)
}
