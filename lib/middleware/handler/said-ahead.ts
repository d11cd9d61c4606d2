import { Fields } from '../../http/fields.js'
import type { OriginResponse } from '../../origin/origin.js'
import { addToVary } from '../../policy/client-headers.js'
import type { AppMessage } from '../client/app-request.js'
import { refusalsAmong, variesBy } from '../client/outer-headers.js'
import type { Passage } from './passage.js'

const NO_FIELDS = new Fields([])

/**
 * Call it before the handler runs. It gives a function that adds to the handler's response what the code ahead of the
 * cache says of sharing it. That code may know who is asking, where the cache cannot tell.
 */
export function heedCodeAhead({ incoming, client, rule }: Passage): (response: OriginResponse) => OriginResponse {
  const hasSession = 'session' in incoming
  const session = hasSession ? stateOfSession(incoming) : undefined
  return (response) => {
    const { status, headers } = response
    // Hooks are left to run in their own time where no new body can be stored.
    const mayBeStored = status !== 304 && (!headers.has('set-cookie') || rule.settings.ignore.includes('set-cookie'))
    const early = client.earlyHeaders()
    const late = mayBeStored || client.answered ? client.lateHeaders(response) : NO_FIELDS
    const refusedAhead = refusalsAmong(early.plus(late.lines))
    // Session middleware renews its cookie on any page, so there it is a change to the session that makes one personal.
    const setsCookie = hasSession
      ? session === undefined || stateOfSession(incoming) !== session
      : late.has('set-cookie')
    if (setsCookie) refusedAhead.push('set-cookie')
    const keyed = variesBy(early.get('vary'))
    const varied = variesBy(late.get('vary')).filter((name) => !keyed.includes(name))
    // The `Vary` of a 304 would replace the stored one, to which hooks may have added.
    const keepsStoredVary = status === 304 && !client.answered && client.hasHooks
    const heeded = keepsStoredVary ? headers.with('vary', undefined) : addToVary(headers, varied)
    return { ...response, headers: heeded, refusedAhead }
  }
}

/** `undefined` if it cannot be read. express-session renews the `cookie` in it by itself. */
function stateOfSession(incoming: AppMessage): string | undefined {
  try {
    return JSON.stringify([incoming.sessionID, { ...incoming.session, cookie: undefined }])
  } catch {
    return undefined
  }
}
