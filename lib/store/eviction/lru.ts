import { Fifo } from './fifo.js'
import type { Evictable } from './policy.js'

/** Evicts the item that has gone longest without a hit. */
export class Lru<T extends Evictable> extends Fifo<T> {
  override touch(item: T): void {
    // An item with nothing newer is either in place already or no longer held.
    if (item.newer) this.place(item, 0)
  }
}
