import { Fields } from '../../http/fields.js'
import type { OriginRequest, OriginResponse } from '../../origin/origin.js'
import { addToVary } from '../../policy/client-headers.js'
import type { Rule } from '../../policy/rule.js'
import type { AppMessage } from '../client/app-request.js'
import { keyedByVary, refusalsAmong, variesBy } from '../client/outer-headers.js'
import type { MiddlewareContext } from './context.js'

const NO_FIELDS = new Fields([])

/**
 * Call it before the handler runs. It gives a function that adds to the handler's response what the code ahead of the
 * cache says of sharing it. That code may know who is asking, where the cache cannot tell.
 */
export function heedCodeAhead(
  { incoming, client, rule }: MiddlewareContext,
  forwarded: OriginRequest,
): (response: OriginResponse) => OriginResponse {
  const hasSession = 'session' in incoming
  const session = hasSession ? stateOfSession(incoming) : undefined
  return (response) => {
    const { status, headers } = response
    // Hooks are left to run in their own time where no new body can be stored.
    const mayBeStored = status !== 304 && (!headers.has('set-cookie') || rule.settings.ignore.includes('set-cookie'))
    const early = client.earlyHeaders()
    const late = mayBeStored || client.answered ? client.lateHeaders(response) : NO_FIELDS
    const said = early.plus(late.lines)
    const refusedAhead = refusalsAmong(said)
    // Session middleware renews its cookie on any page, so there it is a change to the session that makes one personal.
    const setsCookie = hasSession
      ? session === undefined || stateOfSession(incoming) !== session
      : late.has('set-cookie')
    if (setsCookie) refusedAhead.push('set-cookie')
    const settled = [...keyedByVary(early), ...rule.settings.keyHeaders]
    // The `Vary: Cookie` of a stale answer may be the rule's own. Without a cookie, no page can be personal by one.
    const mayBeTheRules = client.answered && setsLifetime(rule) && !variesBy(early).includes('cookie')
    if (rule.cookies || (mayBeTheRules && !forwarded.headers.has('cookie'))) settled.push('cookie')
    const varied = variesBy(said).filter((name) => !settled.includes(name))
    return {
      ...response,
      headers: addToVary(headers, varied),
      refusedAhead,
      unvetted: status === 304 && client.hasHooks,
    }
  }
}

function setsLifetime({ settings }: Rule): boolean {
  return (settings.ttl ?? settings.fallbackTtl ?? settings.browserTtl) !== undefined
}

/** `undefined` if it cannot be read. express-session renews the `cookie` in it by itself. */
function stateOfSession(incoming: AppMessage): string | undefined {
  try {
    return JSON.stringify([incoming.sessionID, { ...incoming.session, cookie: undefined }])
  } catch {
    return undefined
  }
}
