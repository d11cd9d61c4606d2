// Evicts the entry with the fewest hits, and among equals the least recently used.
import { NOT_QUEUED, type RowId } from '../rows.js'
import { Queue } from './queue.js'
import { QueuedPolicy } from './queued-policy.js'

/** Counting stops here, which bounds the number of queues and the search for a victim. */
const MAX_HITS = 255

/** A row's eviction state is its number of hits. */
export class Lfu extends QueuedPolicy {
  readonly #queues = Array.from({ length: MAX_HITS + 1 }, () => new Queue(this.rows))

  touch(id: RowId): void {
    const hits = this.rows.evictionState(id)
    if (hits !== NOT_QUEUED) this.place(id, Math.min(hits + 1, MAX_HITS))
  }

  protected queueFor(hits: number): Queue {
    return this.#queues[hits] as Queue
  }

  protected chooseVictim(): RowId {
    return this.#queues.find((queue) => queue.entries > 0)?.oldest ?? 0
  }
}
