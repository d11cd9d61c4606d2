import type { OutgoingHttpHeaders, ServerResponse } from 'node:http'
import type { Fields } from '../../http/fields.js'
import type { ResponseHead } from '../../http/message.js'
import { canDryRunWriteHead, dryRunWriteHead } from '../node-internals.js'
import { addHeaders, COMBINED, headersOf, missingFrom } from './outer-headers.js'

/** What hooks have made of a head. */
export interface HookedHead {
  /** The lines that they added or changed. */
  added: Fields
  /** One of them is a compressor, and now waits for plain bytes. */
  recodes: boolean
}

/** Middleware such as on-headers wraps `writeHead`, to set headers at the last moment. HTTP/2 has no way to run it early. */
export function hasHeaderHooks(response: ServerResponse): boolean {
  return canDryRunWriteHead(response) && response.writeHead !== Object.getPrototypeOf(response).writeHead
}

/**
 * Runs the hooks of a response now, on the handler's head: by the time that the reply is written, others may have been
 * given the page. Hooks run only once, so what they did here is done again to whichever head is written in the end.
 */
export function runHeaderHooks(response: ServerResponse, outer: OutgoingHttpHeaders, head: ResponseHead): HookedHead {
  const { writeHead, sendDate } = response
  const before = headersOf(response)
  addHeaders(response, outer, head.headers.lines)
  const shown = headersOf(response)
  const hookedStatus = dryRunWriteHead(response, head.status)
  const hooked = headersOf(response)
  replaceHeaders(response, new Set([...before.names, ...hooked.names]), before)
  // Removing a `Date` turns this off.
  response.sendDate = sendDate

  const [added, removed] = [missingFrom(shown, hooked), missingFrom(hooked, shown)]
  const recodes = added.has('content-encoding')
  const changed = new Set([...added.names, ...removed.names, ...(recodes ? ['content-length'] : [])])
  // A hook that has held the head back must be called again, to let it out.
  const write = hookedStatus === undefined ? writeHead : Object.getPrototypeOf(response).writeHead
  response.writeHead = (status: number, ...rest: unknown[]) => {
    const kept = missingFrom(removed, headersOf(response).only(COMBINED))
    const lines = kept.plus(added.only(COMBINED).lines).plus(hooked.without(COMBINED).lines)
    replaceHeaders(response, changed, lines)
    if (recodes && status === 304) response.removeHeader('Content-Encoding')
    return write.call(response, hookedStatus === head.status ? status : (hookedStatus ?? status), ...rest)
  }
  return { added, recodes }
}

function replaceHeaders(response: ServerResponse, names: ReadonlySet<string>, from: Fields): void {
  for (const name of names) if (!from.has(name)) response.removeHeader(name)
  addHeaders(response, {}, from.only(names).lines)
}
