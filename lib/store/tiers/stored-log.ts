import type { Stamp } from '../format/entry-format.js'

/** A log past either of these forgets its oldest records. */
export const LOG_LIMITS = { records: 50_000, bytes: 8 * 1024 * 1024 }
export const RECORDS_IN_A_PAGE = 1000

export interface Exchange {
  /** How far the caller has read. */
  seen: Stamp | undefined
  /**
   * The position up to which the caller has applied every purge; -1 if there is none in the epoch of `seen`. Between two
   * pages it is behind `seen`, since a purge that was repeated has moved from its place to the end of the log.
   */
  applied: number
  /** Records to add first, at consecutive positions that end at the page's `head`. */
  append: string[]
}

export interface LogPage {
  epoch: string
  /** Records up to this position are forgotten. */
  horizon: number
  head: number
  /** The page holds every record that is left after `seen` (in another epoch, from the start), up to here. */
  upTo: number
  records: [position: number, record: string][]
}

/** A purge log that outlives the process. One that is missing, or is behind `seen`, starts a new epoch. */
export interface StoredLog {
  /** What it appends is durable by the time that it resolves. */
  exchange(exchange: Exchange): Promise<LogPage>
  /** Voids the log and its entries by other means, when the process is ending with purges that it could not write. */
  abandon?(): Promise<void>
}
