// A doubly linked list of rows, oldest first. The links are in the rows themselves.
import type { RowId, Rows } from '../rows.js'

export class Queue {
  oldest: RowId = 0
  entries = 0
  bytes = 0
  readonly #rows: Rows
  #newest: RowId = 0

  constructor(rows: Rows) {
    this.#rows = rows
  }

  push(id: RowId): void {
    const rows = this.#rows
    rows.setOlder(id, this.#newest)
    if (this.#newest) rows.setNewer(this.#newest, id)
    else this.oldest = id
    this.#newest = id
    this.entries++
    this.bytes += rows.size(id)
  }

  unlink(id: RowId): void {
    const rows = this.#rows
    const older = rows.older(id)
    const newer = rows.newer(id)
    if (older) rows.setNewer(older, newer)
    else this.oldest = newer
    if (newer) rows.setOlder(newer, older)
    else this.#newest = older
    rows.setOlder(id, 0)
    rows.setNewer(id, 0)
    this.entries--
    this.bytes -= rows.size(id)
  }
}
