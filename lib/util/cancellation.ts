// A light stand-in for `AbortController`, which would cost more for each request than a whole hit does.

/** Tells its listeners, once, that nobody is waiting for the work any more. */
export class Cancellation {
  cancelled = false
  /** There is seldom more than one listener, and a set for each request would be costly. */
  #first: (() => void) | undefined
  #others: Set<() => void> | undefined

  cancel(): void {
    if (this.cancelled) return
    this.cancelled = true
    const first = this.#first
    this.#first = undefined
    first?.()
    if (this.#others) for (const listener of this.#others) listener()
    this.#others = undefined
  }

  /** Adds a listener. If the work is already cancelled, the listener runs at once. */
  onCancel(listener: () => void): void {
    if (this.cancelled) {
      listener()
    } else if (this.#first === undefined && this.#others === undefined) {
      this.#first = listener
    } else if (listener !== this.#first) {
      this.#others ??= new Set()
      this.#others.add(listener)
    }
  }

  off(listener: () => void): void {
    if (listener === this.#first) this.#first = undefined
    else this.#others?.delete(listener)
  }
}
