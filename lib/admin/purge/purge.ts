// Runs a purge for `POST /purge`, and reads and authorises the `PURGE` method.
import type { Config } from '../../config/config.js'
import type { Engine } from '../../engine/engine.js'
import { AddressList } from '../../http/address.js'
import type { Request } from '../../policy/request.js'
import { hasToken, isRelayed } from '../api/access.js'
import { HttpError } from '../api/problem.js'
import type { PurgeReport, PurgeRequest } from '../types.js'

/** The special characters of a regular expression, except the dot, which is usually literal in a path. */
const EXPRESSION = /[\\^$*+?()[\]{}|]/

export async function purge(engine: Engine, input: unknown): Promise<PurgeReport> {
  const { purged, failures } = await engine.purger.purge(input)
  if (failures.length === 0) return { purged }
  const done = `It reached ${purged} ${purged === 1 ? 'entry' : 'entries'} on this node`
  const detail = `The purge is not final. ${done}, but older copies may remain elsewhere (${failures.join('; ')}). Send it again.`
  throw new HttpError(503, detail, { members: { purged, failures } })
}

/** Turns a `PURGE` on the public listener into a purge request. Throws unless the sender may purge. */
export function readPurgeMethod(request: Request, admin: Config['admin']): PurgeRequest {
  if (!admin || !mayPurge(request, admin)) {
    throw new HttpError(
      403,
      'PURGE needs the admin token, or a sender in admin.allowPurgeFrom that no proxy outside trustedProxies has relayed.',
    )
  }
  const target = request.target.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`)
  const site = request.host === '' ? '' : `http://${request.host}`
  if (request.headers.received.get('x-purge-method')?.toLowerCase() !== 'regex') return { url: site + target }
  const prefix = target.slice(0, -2)
  if (target.endsWith('.*') && !EXPRESSION.test(prefix)) return { prefix: site + prefix }
  throw new HttpError(400, 'The only expression understood is a plain path that ends in ".*", such as /blog/.*')
}

function mayPurge({ headers }: Request, { token, allowPurgeFrom }: Exclude<Config['admin'], false>): boolean {
  const { received, hop } = headers
  if (token !== undefined && hasToken(received, token)) return true
  // An untrusted proxy forwards anyone's request from its own address, and that address may be an allowed one.
  const relayed = hop.chain.length === 1 ? isRelayed(received) : hop.chain.lastIndexOf(hop.client) > 0
  return !relayed && new AddressList(allowPurgeFrom).has(hop.client)
}
