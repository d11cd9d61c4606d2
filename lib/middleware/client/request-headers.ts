// Compares a request's headers with those that the client sent, and builds the changed copies that a handler gets.
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { cookieName, splitCookies } from '../../http/cookie.js'
import { Fields } from '../../http/fields.js'

export interface AppHeaders {
  /**
   * The headers as outer middleware has left them, followed by those that it removed. The removed ones still count,
   * because the middleware may have acted on them.
   */
  lines: string[]
  /**
   * The names of the headers and cookies that outer middleware removed. They belong in the key: a request whose header
   * was removed as forged must not find the entries of the client that the header names.
   */
  removed: string[] | undefined
  /** True if a header that is still present may differ from what the client sent. */
  changed: boolean
}

export function readAppHeaders({ headers, rawHeaders }: IncomingMessage): AppHeaders {
  const lines: string[] = []
  for (const name in headers) {
    const value = headers[name]
    if (value === undefined) continue
    if (name[0] !== ':') lines.push(name, typeof value === 'string' ? value : String(value))
    else if (name === ':authority' && headers.host === undefined) lines.push('host', String(value))
  }
  const removed: string[] = []
  let hosts = 0
  let changed = false
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = (rawHeaders[at] as string).toLowerCase()
    const value = rawHeaders[at + 1] as string
    const isSecondHost = name === 'host' && ++hosts > 1
    if (isSecondHost || (headers[name] === undefined && name[0] !== ':')) {
      lines.push(name, value)
      removed.push(name)
    } else if (headers[name] !== value) changed = true
  }
  const cookies = removedCookies(rawHeaders, headers.cookie)
  if (cookies.length > 0) {
    lines.push('cookie', cookies.join('; '))
    removed.push(...cookies.map((pair) => `cookie ${cookieName(pair)}`))
  }
  return { lines, removed: removed.length === 0 ? undefined : removed.sort(), changed }
}

/** Returns true if outer middleware has added or changed a header, perhaps from what it read in another header. */
export function hasDerivedHeaders({ headers, rawHeaders }: IncomingMessage): boolean {
  const sent = new Fields(rawHeaders)
  const combined = sent.toObject()
  // For some headers, Node.js keeps only the first value if they are sent twice.
  const isAsSent = (name: string, value: string) => value === combined[name] || value === sent.all(name)[0]
  return Object.entries(headers).some(
    ([name, value]) => value !== undefined && !isAsSent(name, [value].flat().join(', ')),
  )
}

/** Returns the cookies that the client sent and that are now missing, if the `Cookie` header is still present. */
function removedCookies(rawHeaders: readonly string[], left: string | undefined): string[] {
  if (left === undefined) return []
  const sent = rawHeaders
    .filter((_text, at) => at % 2 === 1 && rawHeaders[at - 1]?.toLowerCase() === 'cookie')
    .join('; ')
  return sent === left ? [] : cookiesMissingFrom(String(left), sent)
}

/** Returns the names of the cookies that a rule strips before the handler runs. */
export function strippedCookies(received: Fields, forwarded: Fields): string[] {
  return cookiesMissingFrom(forwarded.get('cookie') ?? '', received.get('cookie') ?? '').map(cookieName)
}

function cookiesMissingFrom(left: string, sent: string): string[] {
  const kept = new Set(splitCookies(left).map(cookieName))
  return splitCookies(sent).filter((pair) => !kept.has(cookieName(pair)))
}

export type HeaderViews = Pick<IncomingMessage, 'headersDistinct' | 'headers' | 'rawHeaders'>

/** Returns copies of a message's headers, with the differences between `before` and `after` applied. */
export function changedHeaders(
  message: Omit<HeaderViews, 'headersDistinct'>,
  before: Fields,
  after: Fields,
): HeaderViews {
  const changed = new Set([...before.names, ...after.names].filter((name) => before.get(name) !== after.get(name)))
  const added = after.only(changed)
  const kept = Object.entries(message.headers).filter(([name]) => !changed.has(name))
  const headers: IncomingHttpHeaders = { ...Object.fromEntries(kept), ...added.toObject() }
  const rawHeaders: string[] = []
  const headersDistinct: Record<string, string[]> = Object.create(null)
  const copy = (lines: readonly string[], isNew: boolean) => {
    for (let at = 0; at < lines.length; at += 2) {
      const [name, value] = [lines[at] as string, lines[at + 1] as string]
      const lowerName = name.toLowerCase()
      if (!isNew && changed.has(lowerName)) continue
      rawHeaders.push(name, value)
      headersDistinct[lowerName] ??= []
      headersDistinct[lowerName].push(value)
    }
  }
  copy(message.rawHeaders, false)
  copy(added.lines, true)
  return { headersDistinct, headers, rawHeaders }
}

/**
 * Leaves out the headers and cookies that outer middleware removed from `incoming`. They count for the cache, but a
 * handler must not get them back.
 */
export function withoutRemoved(views: HeaderViews, incoming: IncomingMessage): HeaderViews {
  const { headers: left, rawHeaders } = incoming
  const sent = new Set(new Fields(rawHeaders).names)
  const headers: IncomingHttpHeaders = Object.fromEntries(
    Object.entries(views.headers).filter(([name]) => left[name] !== undefined || !sent.has(name)),
  )
  const removed = new Set(removedCookies(rawHeaders, left.cookie).map(cookieName))
  if (headers.cookie !== undefined && removed.size > 0) {
    headers.cookie = splitCookies(headers.cookie)
      .filter((pair) => !removed.has(cookieName(pair)))
      .join('; ')
  }
  return { ...views, headers }
}
