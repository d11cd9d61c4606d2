// The bookkeeping that all eviction policies share: a row is in the one queue that its state names.
import { NOT_QUEUED, type RowId, type Rows } from '../rows.js'
import type { Capacity, EvictionPolicy } from './policy.js'
import type { Queue } from './queue.js'

export abstract class QueuedPolicy implements EvictionPolicy {
  protected readonly rows: Rows

  constructor(rows: Rows) {
    this.rows = rows
  }

  abstract touch(id: RowId): void
  protected abstract queueFor(evictionState: number): Queue
  protected abstract chooseVictim(): RowId

  add(id: RowId): void {
    this.place(id, 0)
  }

  resize(id: RowId, size: number): void {
    const evictionState = this.rows.evictionState(id)
    if (evictionState !== NOT_QUEUED) this.queueFor(evictionState).bytes += size - this.rows.size(id)
    this.rows.setSize(id, size)
  }

  remove(id: RowId): void {
    const evictionState = this.rows.evictionState(id)
    if (evictionState === NOT_QUEUED) return
    this.queueFor(evictionState).unlink(id)
    this.rows.setEvictionState(id, NOT_QUEUED)
  }

  evict(): RowId {
    const victim = this.chooseVictim()
    if (victim) this.remove(victim)
    return victim
  }

  /** This matters only to a policy that divides the room between its queues. */
  setCapacity(_capacity: Capacity): void {}

  /** Makes the row the newest in the queue for this state, wherever it was before. */
  protected place(id: RowId, evictionState: number): void {
    this.remove(id)
    this.rows.setEvictionState(id, evictionState)
    this.queueFor(evictionState).push(id)
  }
}
