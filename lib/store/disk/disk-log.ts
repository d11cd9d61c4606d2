import { randomUUID } from 'node:crypto'
import type { Database, RootDatabase } from 'lmdb'
import { digestOf } from '../tiers/backend.js'
import { type Exchange, LOG_LIMITS, type LogPage, RECORDS_IN_A_PAGE, type StoredLog } from '../tiers/stored-log.js'

interface State {
  epoch: string
  head: number
  horizon: number
  records: number
  bytes: number
}

const STATE = 'state'

/** The purge log in the disk's database, shared by every process that has it open. */
export class DiskLog implements StoredLog {
  readonly #state: Database<State, string>
  readonly #records: Database<string, number>
  /** The position of each record, by its digest, so that a repeat can take its place. */
  readonly #positions: Database<number, string>

  constructor(root: RootDatabase) {
    this.#state = root.openDB('purge-state', { encoding: 'json' })
    this.#records = root.openDB('purge-records', { encoding: 'string' })
    this.#positions = root.openDB('purge-positions', { encoding: 'json' })
  }

  async exchange({ seen, append }: Exchange): Promise<LogPage> {
    const sound = append.length === 0 ? this.#soundState(seen) : undefined
    if (sound) return this.#page(sound, seen)
    return this.#state.childTransaction(() => {
      const state = this.#soundState(seen) ?? this.#begin()
      for (const record of append) this.#append(state, record)
      this.#trim(state)
      this.#state.putSync(STATE, state)
      return this.#page(state, seen)
    })
  }

  async forget(): Promise<void> {
    await this.#state.remove(STATE)
  }

  #soundState(seen: Exchange['seen']): State | undefined {
    const state = this.#state.get(STATE)
    if (state === undefined || (state.epoch === seen?.epoch && state.head < seen.position)) return undefined
    return state.head === 0 || this.#records.doesExist(state.head) ? state : undefined
  }

  #begin(): State {
    this.#records.clearSync()
    this.#positions.clearSync()
    return { epoch: randomUUID(), head: 0, horizon: 0, records: 0, bytes: 0 }
  }

  #append(state: State, record: string): void {
    const digest = digestOf(record)
    const earlier = this.#positions.get(digest)
    if (earlier === undefined) {
      state.records++
      state.bytes += record.length
    } else {
      this.#records.removeSync(earlier)
    }
    this.#records.putSync(++state.head, record)
    this.#positions.putSync(digest, state.head)
  }

  #trim(state: State): void {
    while (state.records > 1 && (state.records > LOG_LIMITS.records || state.bytes > LOG_LIMITS.bytes)) {
      const [oldest] = this.#records.getRange({ limit: 1 })
      if (oldest === undefined) return
      this.#records.removeSync(oldest.key)
      this.#positions.removeSync(digestOf(oldest.value))
      state.horizon = oldest.key
      state.records--
      state.bytes -= oldest.value.length
    }
  }

  #page({ epoch, head, horizon }: State, seen: Exchange['seen']): LogPage {
    const after = seen?.epoch === epoch ? seen.position : 0
    const range = after < head ? this.#records.getRange({ start: after + 1, limit: RECORDS_IN_A_PAGE }) : []
    const records = [...range].map(({ key, value }): [number, string] => [key, value])
    return { epoch, head, horizon, upTo: records[RECORDS_IN_A_PAGE - 1]?.[0] ?? head, records }
  }
}
