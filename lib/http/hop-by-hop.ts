// Removes the headers that apply to one connection only, and that a proxy must not forward.
import type { Fields } from './fields.js'
import { tokenList } from './list.js'

const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'te',
  'transfer-encoding',
  'upgrade',
  'http2-settings',
])

export const isHopByHop = (name: string): boolean => HOP_BY_HOP.has(name)

/** RFC 9110 §7.6.1. `Connection` cannot remove `Host` or `Content-Length`, which route and frame the message. */
export function withoutHopByHop(headers: Fields): Fields {
  return withoutConnectionOptions(headers).without(HOP_BY_HOP)
}

/** Removes the headers that `Connection` names. */
export function withoutConnectionOptions(headers: Fields): Fields {
  const connection = headers.get('connection')
  if (connection === undefined || connection === 'keep-alive') return headers
  return headers.without(new Set(tokenList(connection).filter((name) => name !== 'host' && name !== 'content-length')))
}
