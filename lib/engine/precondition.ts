// Serves a GET or HEAD that has `If-Match` or `If-Unmodified-Since`.
import { meetsPrecondition } from '../http/conditional.js'
import { Fields } from '../http/fields.js'
import { discard } from '../http/message.js'
import type { Request } from '../policy/request.js'
import type { CacheContext } from './context.js'
import { expectsUnshareable } from './lookup/miss.js'
import { pass } from './pass.js'
import type { Reply } from './reply.js'

/**
 * The reply of `serveFromCache` is used if it meets the condition. Only the origin may answer 412 (RFC 9111 §4.3.2),
 * so in any other case the request is passed to it.
 */
export async function servePreconditioned(
  context: CacheContext,
  serveFromCache: (context: CacheContext) => Promise<Reply>,
): Promise<Reply> {
  const { request, lookup, origin, services } = context
  if (lookup.hasAuthorization || expectsUnshareable(context) || !origin.repeatable) return pass(context, 'precondition')
  const reply = await serveFromCache(context)
  if (suitsPrecondition(request, reply, services.now())) return reply
  discard(reply.body)
  return pass(context, 'precondition')
}

export function suitsPrecondition(
  request: Request,
  { status, headers }: Pick<Reply, 'status' | 'headers'>,
  now: number,
): boolean {
  // RFC 9110 §13.2.1: conditions do not apply to a redirect or an error. A 304 or 416 here was made from a 200.
  const applies = status < 300 || status === 304 || status === 416
  return !applies || meetsPrecondition(request.headers.received, new Fields(headers), now)
}
