import { Ghosts } from './ghosts.js'
import { type Capacity, type Evictable, NOT_HELD } from './policy.js'
import { Queue } from './queue.js'
import { QueuedPolicy } from './queued-policy.js'

// Standing is SMALL or MAIN, plus the item's hits.
const SMALL = 0
const MAIN = 4
const MAX_HITS = 3

const SMALL_SHARE = 0.1
/** When everything has been hit, one eviction would otherwise go round the whole cache up to four times. */
const MAX_REPRIEVES = 1024

/**
 * S3-FIFO (Yang and others, SOSP 2023). A new item waits in a small queue. If it is hit there it moves on to the
 * main queue, where each hit buys one more round; if not, it goes early and leaves a ghost, and a key that comes
 * back while its ghost lasts enters the main queue directly. So URLs that are asked for once displace little.
 */
export class S3Fifo<T extends Evictable> extends QueuedPolicy<T> {
  readonly #small = new Queue<T>()
  readonly #main = new Queue<T>()
  readonly #ghosts = new Ghosts()
  #capacity: Capacity

  constructor(capacity: Capacity) {
    super()
    this.#capacity = capacity
  }

  override add(item: T): void {
    this.place(item, this.#ghosts.take(item.key) ? MAIN : SMALL)
  }

  touch(item: T): void {
    if (item.standing !== NOT_HELD && item.standing % MAIN < MAX_HITS) item.standing++
  }

  override setCapacity(capacity: Capacity): void {
    this.#capacity = capacity
  }

  protected queueFor(standing: number): Queue<T> {
    return standing < MAIN ? this.#small : this.#main
  }

  protected chooseVictim(): T | undefined {
    for (let reprieves = 0; ; reprieves++) {
      const item = this.#nextCandidate()
      if (!item) return undefined
      const isSmall = item.standing < MAIN
      if (item.standing % MAIN > 0 && reprieves < MAX_REPRIEVES) {
        this.place(item, isSmall ? MAIN : item.standing - 1)
        continue
      }
      if (isSmall) {
        this.#ghosts.fit(this.#small.entries + this.#main.entries)
        this.#ghosts.add(item.key)
      }
      return item
    }
  }

  #nextCandidate(): T | undefined {
    const { bytes, entries, oldest } = this.#small
    const hasItsShare = bytes >= this.#capacity.bytes * SMALL_SHARE || entries >= this.#capacity.entries * SMALL_SHARE
    return hasItsShare ? (oldest ?? this.#main.oldest) : (this.#main.oldest ?? oldest)
  }
}
