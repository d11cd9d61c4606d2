// The ways in which a fill can turn out.
import type { OriginError, OriginResponse } from '../../origin/origin.js'
import type { Reason } from '../../policy/reasons.js'
import type { Entry } from '../../store/entry.js'
import type { SharedBody } from '../body/shared-body.js'
import type { Candidate } from '../lookup/candidates.js'
import type { PendingEntry } from './pending-entry.js'

/** A complete entry from the origin. */
export interface Complete {
  kind: 'complete'
  pending: PendingEntry
  entry: Entry
  revalidated: boolean
  /** Why it was not stored after all, if so. */
  refused: Reason | undefined
}

/** A storable response whose body is still arriving. */
export interface Streaming {
  kind: 'streaming'
  pending: PendingEntry
  response: OriginResponse
  body: SharedBody
  /** The purge log's position when the fill began. */
  position: number
  /** The entry, or the reason why there is none. */
  outcome: Promise<Complete | Reason>
  /** The same outcome if it comes quickly enough for the reply to wait for it, and otherwise `undefined`. */
  promptOutcome: Promise<Complete | Reason | undefined>
}

export type FillResult =
  | Complete
  | Streaming
  /** Another node fetched the entry. */
  | { kind: 'found'; candidate: Candidate }
  /** The response is for the leader alone. */
  | { kind: 'unshareable'; response: OriginResponse; reason: Reason }
  | { kind: 'failed'; error: OriginError }
