import type { Evictable } from './policy.js'

/** A doubly linked list, oldest first, threaded through the items' own fields. */
export class Queue<T extends Evictable> {
  oldest: T | undefined = undefined
  entries = 0
  bytes = 0
  #newest: T | undefined = undefined

  push(item: T): void {
    item.older = this.#newest
    if (this.#newest) this.#newest.newer = item
    else this.oldest = item
    this.#newest = item
    this.entries++
    this.bytes += item.size
  }

  /** Also clears the item's links, so that whoever still uses it keeps no other item alive. */
  unlink(item: T): void {
    const { older, newer } = item
    if (older) older.newer = newer
    else this.oldest = newer
    if (newer) newer.older = older
    else this.#newest = older
    item.older = undefined
    item.newer = undefined
    this.entries--
    this.bytes -= item.size
  }
}
