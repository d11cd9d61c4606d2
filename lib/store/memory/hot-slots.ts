// Keeps the entries that are asked for most in decoded form, with the replies that were prepared from them.
import type { RowId } from '../rows.js'
import type { Slot } from './slot.js'

const PLACES = 16_384

/** Each row has one place, by its id. A slot that has lost its place is decoded again when it is next needed. */
export class HotSlots {
  /** About how much heap the slots hold. */
  bytes = 0
  limit: number
  #slots: (Slot | undefined)[] = []
  /** The row that was last offered for each place. */
  readonly #offered = new Int32Array(PLACES)
  #hand = 0

  constructor(limit: number) {
    this.limit = limit
  }

  get(id: RowId): Slot | undefined {
    const slot = this.#slots[id & (PLACES - 1)]
    return slot?.id === id ? slot : undefined
  }

  /**
   * Keeps a slot if there is room to spare, or if its row was also the last one offered for its place. Otherwise,
   * rarely requested entries would push each other out, and only make work for the garbage collector.
   */
  offer(slot: Slot, bytes: number): void {
    const place = slot.id & (PLACES - 1)
    const isRepeat = this.#offered[place] === slot.id
    this.#offered[place] = slot.id
    const hasRoom = this.#slots[place] === undefined && this.bytes + bytes <= this.limit / 2
    if (!(hasRoom || isRepeat) || bytes > this.limit) return
    while (this.#slots.length <= place) this.#slots.push(undefined)
    this.#clear(place)
    this.#slots[place] = slot
    slot.heapBytes = 0
    this.grow(slot, bytes)
  }

  /** Counts more bytes for a slot that is here, and makes room for them. */
  grow(slot: Slot, bytes: number): void {
    slot.heapBytes += bytes
    this.bytes += bytes
    while (this.bytes > this.limit) {
      this.#hand = (this.#hand + 1) % this.#slots.length
      this.#clear(this.#hand)
    }
  }

  /** Call it whenever a row's record changes, moves or goes. */
  delete(id: RowId): void {
    if (this.get(id)) this.#clear(id & (PLACES - 1))
  }

  #clear(place: number): void {
    this.bytes -= this.#slots[place]?.heapBytes ?? 0
    this.#slots[place] = undefined
  }
}
