import { STATUS_CODES } from 'node:http'
import { formatLines } from '../../http/head.js'
import { EMPTY_BODY } from '../../http/message.js'
import { browserLifetimeLines } from '../../policy/client-headers.js'
import { formatCacheStatus, type Outcome } from '../../policy/reasons.js'
import { ageOf, freshnessOf, secondsLeft } from '../../policy/reuse.js'
import type { MemoryStore } from '../../store/memory/memory-store.js'
import type { Slot } from '../../store/memory/slot.js'
import { ownText } from '../../util/own-copy.js'
import { chooseCoding, type StoredCoding } from '../body/codings.js'
import { isDueForRefresh, noteUse, type Reading } from '../lookup/hit.js'
import { VIA } from '../reply.js'
import { isUnchangedFor, notModified, withCoding } from './deliver.js'

/** A memory hit as the bytes of an HTTP/1.1 response, less the lines about the connection. */
export interface PreparedHit {
  status: number
  /** The status line and the header lines that never change. */
  head: string
  /** The header lines that follow the clock. */
  moment: string
  body: Buffer
  outcome: Outcome
  saved: number
}

const FORMS: readonly StoredCoding[] = ['identity', 'gzip', 'br']

/**
 * The commonest hits, with nothing left to do but write them: fresh, and whole or 304. For any other it gives
 * `undefined` and changes nothing, and `answerFromEntry` gives what it would have given for these too.
 */
export function prepareHit(reading: Reading, slot: Slot, now: number): PreparedHit | undefined {
  const { lookup, cache } = reading
  const { request } = lookup
  const { entry } = slot
  const { reuse, body, browserLifetime } = entry
  const { summary } = request.headers
  if (freshnessOf(reuse, lookup, now) !== 'fresh' || isDueForRefresh(lookup, entry, now)) return undefined
  if (summary.ranged || summary.preconditioned) return undefined
  if (entry.status >= 300 && lookup.query.stripped.length > 0) return undefined
  const form = chooseCoding(body, summary.accepted)
  const unchanged = isUnchangedFor(request, entry, now)
  const bytes = unchanged || entry.status === 204 ? EMPTY_BODY : body[form]
  if (bytes === undefined) return undefined

  const head = headOf(slot, cache.memory, form, unchanged)
  noteUse(reading, slot, now)
  const outcome = { ttl: secondsLeft(reuse, lookup.credentials, now), detail: undefined, tier: 'memory' }
  const lifetime = browserLifetime ? formatLines(browserLifetimeLines(browserLifetime, reuse, now)) : ''
  const moment = lifetime + momentOf(ageOf(reuse, now), outcome)
  return {
    status: unchanged ? 304 : entry.status,
    head,
    moment,
    body: bytes,
    outcome,
    saved: unchanged ? 0 : body.length,
  }
}

/** Direct-mapped by age: the entries that are asked for most share a few of these in any second. */
const moments = Array.from({ length: 256 }, () => ({ age: -1, ttl: 0, text: '' }))

function momentOf(age: number, outcome: { ttl: number }): string {
  const moment = moments[age % moments.length] as (typeof moments)[number]
  if (moment.age !== age || moment.ttl !== outcome.ttl) {
    moment.age = age
    moment.ttl = outcome.ttl
    moment.text = `Age: ${age}\r\nVia: ${VIA}\r\nCache-Status: ${formatCacheStatus(outcome)}\r\n`
  }
  return moment.text
}

function headOf(slot: Slot, memory: MemoryStore, form: StoredCoding, unchanged: boolean): string {
  const index = FORMS.indexOf(form) * 2 + (unchanged ? 1 : 0)
  const kept = slot.heads?.[index]
  if (kept !== undefined) return kept
  const { entry } = slot
  const whole = withCoding(entry.headers, entry, form)
  const { status, headers } = unchanged ? notModified(whole, {}) : { status: entry.status, headers: whole }
  const head = ownText(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? 'unknown'}\r\n${formatLines(headers)}`)
  memory.addHead(slot, index, head)
  return head
}
