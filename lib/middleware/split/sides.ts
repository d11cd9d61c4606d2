/** `outer` is the code ahead of the cache, and the client. `inner` is the code after it. */
export type Side = 'outer' | 'inner'

interface Slot {
  owner: Record<PropertyKey, unknown>
  key: PropertyKey
  /** The value of the side that is not showing. */
  hidden: unknown
  /** Whose value stays if the sides are joined. */
  lasting: Side
}

/**
 * `next()` takes no arguments, so the code on both sides of a middleware holds the same `req` and `res`.
 * This gives some of their properties a value for each side. The inner values show, except while outer code is called.
 */
export class Sides {
  readonly #slots: Slot[] = []
  #showing: Side = 'outer'
  #resting: Side = 'outer'
  #depth = 0
  #joined = false

  get showing(): Side {
    return this.#showing
  }

  /** Whether the side that shows does so because `on` was asked for it. */
  get chosen(): boolean {
    return this.#depth > 0
  }

  get joined(): boolean {
    return this.#joined
  }

  /** Gives properties their inner values. Call it before the first `restOn`. */
  split(owner: object, inner: Record<PropertyKey, unknown>, lasting: Side): void {
    for (const key of Reflect.ownKeys(inner))
      this.#slots.push({ owner: owner as Slot['owner'], key, hidden: inner[key], lasting })
  }

  /** Chooses the side that shows from now on, between calls of `on`. */
  restOn(side: Side): void {
    this.#resting = side
    if (this.#depth === 0) this.#show(side)
  }

  on<Result>(side: Side, run: () => Result): Result {
    const before = this.#showing
    this.#show(side)
    this.#depth++
    try {
      return run()
    } finally {
      this.#show(--this.#depth === 0 ? this.#resting : before)
    }
  }

  /** Makes one side of the two, for good. */
  join(): void {
    this.#show('inner')
    for (const { owner, key, hidden, lasting } of this.#slots) if (lasting === 'outer') owner[key] = hidden
    this.#showing = 'outer'
    this.#joined = true
  }

  #show(side: Side): void {
    if (side === this.#showing || this.#joined) return
    this.#showing = side
    for (const slot of this.#slots) {
      const shown = slot.owner[slot.key]
      slot.owner[slot.key] = slot.hidden
      slot.hidden = shown
    }
  }
}
