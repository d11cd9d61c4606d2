// A set of timers for the timeouts of app handlers.

/** These timeouts are in milliseconds. */
export interface Timeouts {
  firstByte: number
  betweenBytes: number
}

/** The timers that watch handlers, so that closing the cache can stop them all. */
export class TimerSet {
  readonly #timers = new Set<NodeJS.Timeout>()
  #closed = false

  /** Calls `onDue` after each `milliseconds` without a `refresh()`, until stopped. */
  start(milliseconds: number, onDue: () => void): NodeJS.Timeout | undefined {
    if (this.#closed) return undefined
    const timer = setInterval(onDue, milliseconds)
    this.#timers.add(timer)
    return timer
  }

  stop(timer: NodeJS.Timeout | undefined): void {
    if (timer === undefined) return
    clearInterval(timer)
    this.#timers.delete(timer)
  }

  close(): void {
    this.#closed = true
    for (const timer of this.#timers) this.stop(timer)
  }
}
