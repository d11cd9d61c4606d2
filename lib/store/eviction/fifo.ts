// Evicts the entry that was added first, however much it is used.
import type { RowId } from '../rows.js'
import { Queue } from './queue.js'
import { QueuedPolicy } from './queued-policy.js'

export class Fifo extends QueuedPolicy {
  readonly #queue = new Queue(this.rows)

  touch(_id: RowId): void {}

  protected queueFor(): Queue {
    return this.#queue
  }

  protected chooseVictim(): RowId {
    return this.#queue.oldest
  }
}
