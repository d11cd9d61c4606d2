// Adds the Brotli coding to entries whose clients accept it, in the background and one at a time.
import type { MemoryStore } from '../../store/memory/memory-store.js'
import type { Slot } from '../../store/memory/slot.js'
import { brotli, decode } from '../body/codec.js'

const LONGEST_QUEUE = 64

/** An entry that finds the queue full is offered again at its next hit. */
export class BrotliQueue {
  /** It is keyed by serial, because different hits may have different `Slot` objects for the same entry. */
  readonly #waiting = new Map<number, { slot: Slot; memory: MemoryStore }>()
  readonly #onError: (error: unknown) => void
  #working: Promise<void> | undefined

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError
  }

  offer(slot: Slot, memory: MemoryStore): void {
    if (slot.brotliIsLarger || this.#waiting.size >= LONGEST_QUEUE || this.#waiting.has(slot.serial)) return
    this.#waiting.set(slot.serial, { slot, memory })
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
    for (const [serial, { slot, memory }] of this.#waiting) {
      await this.#recode(slot, memory).catch(this.#onError)
      this.#waiting.delete(serial)
    }
    this.#working = undefined
  }

  async #recode(slot: Slot, memory: MemoryStore): Promise<void> {
    const { body } = slot.entry
    if (!slot.held || body.gzip === undefined || body.br !== undefined) return
    const plain = body.identity ?? (await decode(body.gzip, 'gzip', body.length))
    const br = typeof plain === 'string' ? undefined : await brotli(plain)
    if (br !== undefined && br.length < body.gzip.length) memory.addCoding(slot, { br })
    else slot.brotliIsLarger = true
  }
}
