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

/** RFC 9110 §7.6.1. `Connection` cannot name away the headers that say whose message it is, or where it ends. */
export function withoutHopByHop(headers: Fields): Fields {
  const connection = headers.get('connection')
  if (connection === undefined || connection === 'keep-alive') return headers.without(HOP_BY_HOP)
  const named = tokenList(connection).filter((name) => name !== 'host' && name !== 'content-length')
  return headers.without(new Set([...HOP_BY_HOP, ...named]))
}
