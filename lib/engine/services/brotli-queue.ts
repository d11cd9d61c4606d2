import type { MemoryStore } from '../../store/memory/memory-store.js'
import type { Slot } from '../../store/memory/slot.js'
import { ownCopy } from '../../util/own-copy.js'
import { brotli, decode } from '../body/codec.js'

const LONGEST_QUEUE = 64

/** Makes Brotli forms in the background, one at a time. What finds the queue full is offered again on its next hit. */
export class BrotliQueue {
  readonly #waiting = new Map<Slot, MemoryStore>()
  /** By their gzip form: bodies that Brotli makes no smaller. */
  readonly #notWorthIt = new WeakSet<Buffer>()
  readonly #onError: (error: unknown) => void
  #working: Promise<void> | undefined

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError
  }

  offer(slot: Slot, memory: MemoryStore): void {
    const { gzip } = slot.entry.body
    if (gzip === undefined || this.#waiting.size >= LONGEST_QUEUE || this.#notWorthIt.has(gzip)) return
    this.#waiting.set(slot, memory)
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
    for (const [slot, memory] of this.#waiting) {
      await this.#recode(slot, memory).catch(this.#onError)
      this.#waiting.delete(slot)
    }
    this.#working = undefined
  }

  async #recode(slot: Slot, memory: MemoryStore): Promise<void> {
    const { body } = slot.entry
    if (!slot.held || body.gzip === undefined || body.br !== undefined) return
    const plain = body.identity ?? (await decode(body.gzip, 'gzip', body.length))
    const br = typeof plain === 'string' ? undefined : await brotli(plain)
    if (br !== undefined && br.length < body.gzip.length) memory.addCoding(slot, body, { br: ownCopy(br) })
    else this.#notWorthIt.add(body.gzip)
  }
}
