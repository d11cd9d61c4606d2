import type { Evictable } from './policy.js'
import { Queue } from './queue.js'
import { QueuedPolicy } from './queued-policy.js'

/** Evicts the item that was added first, however much it is used. */
export class Fifo<T extends Evictable> extends QueuedPolicy<T> {
  readonly #queue = new Queue<T>()

  touch(_item: T): void {}

  protected queueFor(): Queue<T> {
    return this.#queue
  }

  protected chooseVictim(): T | undefined {
    return this.#queue.oldest
  }
}
