// Adds the Brotli coding to entries whose clients accept it, in the background and one at a time.

import type { MemoryStore } from '../../store/memory/memory-store.js'
import type { Slot } from '../../store/memory/slot.js'
import { RecentMap } from '../../util/recent-map.js'
import { brotli, decode } from '../body/codec.js'

const LONGEST_QUEUE = 64
const NO_GAIN_BYTES = 1024 * 1024

/** Different hits may have different `Slot` objects for one entry, and each cache counts its own serials. */
const nameOf = (slot: Slot) => `${slot.serial} ${slot.entry.key}`

/** An entry that finds the queue full is offered again at its next hit. */
export class BrotliQueue {
  readonly #waiting = new Map<string, { slot: Slot; memory: MemoryStore }>()
  /** The entries that Brotli did not make smaller, so that they are not compressed again at every hit. */
  readonly #noGain = new RecentMap<true>(NO_GAIN_BYTES)
  readonly #onError: (error: unknown) => void
  #working: Promise<void> | undefined

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError
  }

  offer(slot: Slot, memory: MemoryStore): void {
    if (this.#waiting.size >= LONGEST_QUEUE) return
    const name = nameOf(slot)
    if (this.#waiting.has(name) || this.#noGain.get(name)) return
    this.#waiting.set(name, { slot, memory })
    this.#working ??= this.#work()
  }

  /** Resolves when the queue is empty. */
  async idle(): Promise<void> {
    await this.#working
  }

  clear(): void {
    this.#waiting.clear()
  }

  async #work(): Promise<void> {
    for (const [name, { slot, memory }] of this.#waiting) {
      await this.#recode(slot, memory).catch(this.#onError)
      this.#waiting.delete(name)
    }
    this.#working = undefined
  }

  async #recode(slot: Slot, memory: MemoryStore): Promise<void> {
    const { body } = slot.entry
    if (!slot.held || body.gzip === undefined || body.br !== undefined) return
    const plain = body.identity ?? (await decode(body.gzip, 'gzip', body.length))
    const br = typeof plain === 'string' ? undefined : await brotli(plain)
    if (br !== undefined && br.length < body.gzip.length) memory.addCoding(slot, { br })
    else this.#noGain.set(nameOf(slot), true)
  }
}
