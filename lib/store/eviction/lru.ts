// Evicts the entry that has gone longest without a hit.
import type { RowId } from '../rows.js'
import { Fifo } from './fifo.js'

export class Lru extends Fifo {
  override touch(id: RowId): void {
    // A row with nothing newer is either in place already or no longer held.
    if (this.rows.newer(id)) this.place(id, 0)
  }
}
