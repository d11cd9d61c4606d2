import { within } from '../../util/time-limit.js'

export interface Reporter {
  onProblem(error: Error): void
  onRecovery(message: string): void
}

/** These fail apart: a full tier can still be read. */
type Activity = 'read' | 'write' | 'log'

const FAILURES_TO_OPEN = 3
const OPEN_MS = 1000
const QUIET_MS = 10_000

/** A failed connection to a name with several addresses has a code, and no message. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message || String(Object(error).code ?? error.name) : String(error)
}

/** A tier's circuit breakers. It tells the operator once when an outage begins, and once when it ends. */
export class Health {
  errors = 0
  readonly #label: string
  readonly #reporter: Reporter
  readonly #failing = new Map<Activity, { failures: number; retryAt: number }>()
  #warned = false
  #quietUntil = 0
  #closed = false

  constructor(label: string, reporter: Reporter) {
    this.#label = label
    this.#reporter = reporter
  }

  /** Failed reads count only until the next may be tried: a node that gets no requests would never clear them. */
  get available(): boolean {
    return !this.#failing.has('log') && !this.#isOpen('read')
  }

  /** Gives `undefined` if the call fails or is late. After a few such in a row, only one call a second is tried. */
  async attempt<Result>(
    activity: Activity,
    deadline: number,
    call: () => Promise<Result>,
  ): Promise<Result | undefined> {
    if (this.#closed || this.#isOpen(activity)) return undefined
    const state = this.#failing.get(activity)
    if (state) state.retryAt = performance.now() + OPEN_MS
    try {
      const result = await within(deadline, call())
      this.succeeded(activity)
      return result
    } catch (error) {
      this.failed(activity, error)
      return undefined
    }
  }

  succeeded(activity: Activity): void {
    if (!this.#failing.delete(activity)) return
    // The tier is back, so the rest need not wait for their next try.
    if (activity === 'log') this.#failing.clear()
    if (this.#failing.size > 0 || !this.#warned || this.#closed) return
    this.#warned = false
    this.#reporter.onRecovery(`${this.#label} works again.`)
  }

  failed(activity: Activity, cause: unknown): void {
    if (this.#closed) return
    this.errors++
    const now = performance.now()
    const failures = (this.#failing.get(activity)?.failures ?? 0) + 1
    this.#failing.set(activity, { failures, retryAt: now + OPEN_MS })
    // One slow read is only a miss.
    if (this.#warned || now < this.#quietUntil || (activity === 'read' && failures < FAILURES_TO_OPEN)) return
    this.#warned = true
    this.#quietUntil = now + QUIET_MS
    this.#reporter.onProblem(
      new Error(`${this.#label} is failing, and requests go on without it: ${messageOf(cause)}`, { cause }),
    )
  }

  /** `predicate` follows the tier's name. */
  warn(predicate: string): void {
    this.#reporter.onProblem(new Error(`${this.#label} ${predicate}`))
  }

  close(): void {
    this.#closed = true
  }

  #isOpen(activity: Activity): boolean {
    const state = this.#failing.get(activity)
    return state !== undefined && state.failures >= FAILURES_TO_OPEN && performance.now() < state.retryAt
  }
}
