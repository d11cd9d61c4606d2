import { type Capacity, type Evictable, type EvictionPolicy, NOT_HELD } from './policy.js'
import type { Queue } from './queue.js'

/** The bookkeeping that all policies share: an item is in the one queue that its standing names. */
export abstract class QueuedPolicy<T extends Evictable> implements EvictionPolicy<T> {
  abstract touch(item: T): void
  protected abstract queueFor(standing: number): Queue<T>
  protected abstract chooseVictim(): T | undefined

  add(item: T): void {
    this.place(item, 0)
  }

  resize(item: T, size: number): void {
    if (item.standing !== NOT_HELD) this.queueFor(item.standing).bytes += size - item.size
    item.size = size
  }

  remove(item: T): void {
    if (item.standing === NOT_HELD) return
    this.queueFor(item.standing).unlink(item)
    item.standing = NOT_HELD
  }

  evict(): T | undefined {
    const victim = this.chooseVictim()
    if (victim) this.remove(victim)
    return victim
  }

  /** Matters only to a policy that shares the room out between its queues. */
  setCapacity(_capacity: Capacity): void {}

  /** Makes the item the newest in the queue for this standing, wherever it was before. */
  protected place(item: T, standing: number): void {
    this.remove(item)
    item.standing = standing
    this.queueFor(standing).push(item)
  }
}
