// What the memory tier asks of an eviction policy.
import type { RowId } from '../rows.js'

export interface Capacity {
  bytes: number
  /** It may be Infinity. */
  entries: number
}

/**
 * Chooses what goes next. The store keeps the budget: it calls `evict` until there is room and then `add`, and after a
 * `resize` it calls `evict` while it is over budget. Each call does a bounded amount of work. A policy keeps its state
 * in the rows themselves, so a hit needs no lookup. Touching or removing a row that it does not hold does nothing.
 */
export interface EvictionPolicy {
  /** Takes a row that it does not hold, whose `size` and `hash` are set. */
  add(id: RowId): void
  /** Records a hit. */
  touch(id: RowId): void
  /** Sets the row's `size`, and keeps its place in the eviction order. The next victim may be this very row. */
  resize(id: RowId, size: number): void
  /** Forgets a purged or expired row, and leaves no trace of it. */
  remove(id: RowId): void
  /** Chooses a victim, forgets it and returns it. It returns 0 only when it holds nothing. */
  evict(): RowId
  setCapacity(capacity: Capacity): void
}
