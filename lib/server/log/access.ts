// Writes the access log, and removes possible secrets from the paths that are logged.
import type { Reply } from '../../engine/reply.js'
import { pathOf, queryOf } from '../../http/target.js'
import { formatCacheStatus } from '../../policy/reasons.js'
import type { Request, WireRequest } from '../../policy/request.js'
import type { Logger } from './logger.js'

/** What is known of a refused request. Its method and target are empty if they could not be parsed. */
export type Refused = Pick<WireRequest, 'method' | 'target' | 'peer'>

export interface Access extends Pick<Reply, 'status' | 'outcome'> {
  request?: Request | undefined
  refused?: Refused
  rule?: { name: string }
  milliseconds?: number
}

/** This keeps a line short enough for a pipe to write atomically, so the lines of workers do not interleave. */
const MAX_PATH_LENGTH = 1024

/** Removes query values and anything after a ";" in a path segment, because they could be secrets. */
export function loggablePath(target: string): string {
  const path = pathOf(target).replace(/;[^/]*/g, ';')
  const names = queryOf(target)
    ?.split('&')
    .map((parameter) => parameter.slice(0, parameter.indexOf('=') + 1).replace(/^.{33,}$/s, ''))
  return (names ? `${path}?${names.join('&')}` : path).slice(0, MAX_PATH_LENGTH)
}

export function logAccess(logger: Logger, { request, refused, rule, status, outcome, milliseconds }: Access): void {
  // The target of a refused request may be a URL with a password.
  const target = request?.target ?? (refused?.target.startsWith('/') ? refused.target : undefined)
  const fields = {
    method: request?.method ?? (refused?.method || undefined),
    host: request?.host,
    path: target && loggablePath(target),
    status,
    cache: formatCacheStatus(outcome),
    ms: milliseconds && Math.round(milliseconds * 10) / 10,
    rule: rule?.name,
    client: request?.headers.hop.client ?? refused?.peer.address,
  }
  logger.info(fields, 'request')
}
