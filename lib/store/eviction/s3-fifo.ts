// The default eviction policy.

import { NOT_QUEUED, type RowId, type Rows } from '../rows.js'
import { Ghosts } from './ghosts.js'
import type { Capacity } from './policy.js'
import { Queue } from './queue.js'
import { QueuedPolicy } from './queued-policy.js'

// A row's eviction state is SMALL or MAIN, plus its hits.
const SMALL = 0
const MAIN = 4
const MAX_HITS = 3

const SMALL_SHARE = 0.1
/** When everything has been hit, one eviction would otherwise go round the whole cache up to four times. */
const MAX_REPRIEVES = 1024

/**
 * S3-FIFO (Yang and others, SOSP 2023). A new entry waits in a small queue. If it is hit there it moves on to the
 * main queue, where each hit buys one more round; if not, it goes early and leaves a ghost, and a key that comes
 * back while its ghost lasts enters the main queue directly. So URLs that are asked for once displace little.
 */
export class S3Fifo extends QueuedPolicy {
  readonly #small = new Queue(this.rows)
  readonly #main = new Queue(this.rows)
  readonly #ghosts = new Ghosts()
  #capacity: Capacity

  constructor(rows: Rows, capacity: Capacity) {
    super(rows)
    this.#capacity = capacity
  }

  override add(id: RowId): void {
    this.place(id, this.#ghosts.take(this.rows.hash(id)) ? MAIN : SMALL)
  }

  touch(id: RowId): void {
    const evictionState = this.rows.evictionState(id)
    if (evictionState !== NOT_QUEUED && evictionState % MAIN < MAX_HITS)
      this.rows.setEvictionState(id, evictionState + 1)
  }

  override setCapacity(capacity: Capacity): void {
    this.#capacity = capacity
  }

  protected queueFor(evictionState: number): Queue {
    return evictionState < MAIN ? this.#small : this.#main
  }

  protected chooseVictim(): RowId {
    for (let reprieves = 0; ; reprieves++) {
      const id = this.#nextCandidate()
      if (id === 0) return 0
      const evictionState = this.rows.evictionState(id)
      const isSmall = evictionState < MAIN
      if (evictionState % MAIN > 0 && reprieves < MAX_REPRIEVES) {
        this.place(id, isSmall ? MAIN : evictionState - 1)
        continue
      }
      if (isSmall) {
        this.#ghosts.fit(this.#small.entries + this.#main.entries)
        this.#ghosts.add(this.rows.hash(id))
      }
      return id
    }
  }

  #nextCandidate(): RowId {
    const { bytes, entries, oldest } = this.#small
    const hasItsShare = bytes >= this.#capacity.bytes * SMALL_SHARE || entries >= this.#capacity.entries * SMALL_SHARE
    return hasItsShare ? oldest || this.#main.oldest : this.#main.oldest || oldest
  }
}
