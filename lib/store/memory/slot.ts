// A handle on an entry in memory.
import { locatorOf } from '../../policy/purge.js'
import type { Entry } from '../entry.js'
import type { RowId, Rows } from '../rows.js'

/** What the engine has prepared from an entry, to answer its hits. */
export interface Prepared {
  /** About how much memory it holds. */
  readonly bytes: number
}

/** The entry is decoded, and stays whole and unchanged whatever happens to its row afterwards. */
export class Slot {
  readonly id: RowId
  /** No other entry has it. An entry gets a new one when it is replaced, or made stale by a soft purge. */
  readonly serial: number
  readonly entry: Entry
  /** The bytes that the entry counts for in the budget. */
  readonly size: number
  /** By a small index of the engine's choosing. Set through `MemoryStore#addPrepared`. */
  prepared: (Prepared | undefined)[] | undefined = undefined
  /** The heap that it holds while it is among the hot slots. */
  heapBytes = 0
  /** True once Brotli has been tried on its body, and has not made it smaller. */
  brotliIsLarger = false
  readonly #rows: Rows

  constructor(rows: Rows, id: RowId, entry: Entry) {
    this.id = id
    this.serial = rows.serial(id)
    this.entry = entry
    this.size = rows.size(id)
    this.#rows = rows
  }

  /** False once the entry has been removed or replaced. */
  get held(): boolean {
    return this.#rows.serial(this.id) === this.serial
  }

  get hits(): number {
    return this.held ? this.#rows.hits(this.id) : 0
  }

  get host(): string {
    return this.entry.host
  }

  get locator(): string {
    return locatorOf(this.entry.target)
  }
}
