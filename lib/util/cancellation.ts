// A light stand-in for `AbortController`, which would cost more for each request than a whole hit does.

/** Tells its listeners, once, that nobody is waiting for the work any more. */
export class Cancellation {
  cancelled = false
  #listeners: Set<() => void> | undefined

  cancel(): void {
    if (this.cancelled) return
    this.cancelled = true
    for (const listener of this.#listeners ?? []) listener()
    this.#listeners = undefined
  }

  /** Runs the listener at once if it is too late already. */
  onCancel(listener: () => void): void {
    if (this.cancelled) {
      listener()
      return
    }
    this.#listeners ??= new Set()
    this.#listeners.add(listener)
  }

  off(listener: () => void): void {
    this.#listeners?.delete(listener)
  }
}
