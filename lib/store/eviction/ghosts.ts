// Remembers the hashes of keys that S3-FIFO has evicted lately.

const BUCKET_SLOTS = 8
/** Marks an empty slot. A key whose hash is 0 may wrongly count as remembered, which is harmless. */
const EMPTY = 0

/**
 * Remembers roughly the last so many evicted keys, in four bytes each. Every bucket of the table is a short
 * first-in, first-out queue of hashes. A wrong answer only gives one entry a longer or a shorter stay.
 */
export class Ghosts {
  #hashes = new Uint32Array(BUCKET_SLOTS)

  /**
   * Keeps room for between half and twice `count` keys. A new table starts empty: copying would stall the
   * caller, and a full cache seldom doubles or halves its number of entries.
   */
  fit(count: number): void {
    const wanted = Math.max(1, Math.ceil(count / BUCKET_SLOTS)) * BUCKET_SLOTS
    const slots = this.#hashes.length
    if (wanted > slots * 2 || wanted < slots / 2) this.#hashes = new Uint32Array(wanted)
  }

  add(keyHash: number): void {
    const hash = keyHash >>> 0
    const first = this.#bucketOf(hash)
    this.#hashes.copyWithin(first + 1, first, first + BUCKET_SLOTS - 1)
    this.#hashes[first] = hash
  }

  /** Forgets the key, and tells whether it was remembered. */
  take(keyHash: number): boolean {
    const hash = keyHash >>> 0
    const first = this.#bucketOf(hash)
    const end = first + BUCKET_SLOTS
    for (let slot = first; slot < end; slot++) {
      if (this.#hashes[slot] !== hash) continue
      this.#hashes.copyWithin(slot, slot + 1, end)
      this.#hashes[end - 1] = EMPTY
      return true
    }
    return false
  }

  /** Scales the hash to the table. */
  #bucketOf(hash: number): number {
    return Math.floor((hash / 2 ** 32) * (this.#hashes.length / BUCKET_SLOTS)) * BUCKET_SLOTS
  }
}
