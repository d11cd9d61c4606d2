import { type Evictable, NOT_HELD } from './policy.js'
import { Queue } from './queue.js'
import { QueuedPolicy } from './queued-policy.js'

/** Counting stops here, which bounds the number of queues and the search for a victim. */
const MAX_HITS = 255

/** Evicts the item with the fewest hits, and among equals the least recently used. Standing is the hit count. */
export class Lfu<T extends Evictable> extends QueuedPolicy<T> {
  readonly #queues = Array.from({ length: MAX_HITS + 1 }, () => new Queue<T>())

  touch(item: T): void {
    if (item.standing !== NOT_HELD) this.place(item, Math.min(item.standing + 1, MAX_HITS))
  }

  protected queueFor(hits: number): Queue<T> {
    const queue = this.#queues[hits]
    if (!queue) throw new RangeError(`No LFU queue for ${hits} hits`)
    return queue
  }

  protected chooseVictim(): T | undefined {
    return this.#queues.find((queue) => queue.entries > 0)?.oldest
  }
}
