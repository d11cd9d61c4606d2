/** The `standing` of an item that no policy holds. */
export const NOT_HELD = -1

/**
 * Something a policy can order. The links live in the item itself, so a hit needs no lookup and no allocation,
 * and an item belongs to one policy at a time. Only that policy writes the links and `standing`.
 */
export abstract class Evictable {
  abstract readonly key: string
  /** In bytes. While a policy holds the item, change it only through `resize`. */
  size = 0
  older: this | undefined = undefined
  newer: this | undefined = undefined
  /** Which queue holds the item and how much it has been used, as a small number that each policy defines. */
  standing = NOT_HELD
}

export interface Capacity {
  bytes: number
  /** May be Infinity. */
  entries: number
}

/**
 * Chooses what goes next. The store keeps the budget: it calls `evict` until there is room and then `add`, and
 * after a `resize` it calls `evict` while over budget. Each call does a bounded amount of work. Touching or
 * removing an item that has already gone does nothing.
 */
export interface EvictionPolicy<T extends Evictable> {
  /** Takes an item that is not held, with its `size` set. */
  add(item: T): void
  /** Records a hit. */
  touch(item: T): void
  /** Sets `item.size` and keeps the item's standing. The next victim may be this very item. */
  resize(item: T, size: number): void
  /** Forgets a purged or expired item, leaving no trace of it. */
  remove(item: T): void
  /** Chooses, unlinks and returns a victim; undefined only when nothing is held. */
  evict(): T | undefined
  setCapacity(capacity: Capacity): void
}
