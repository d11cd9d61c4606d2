// Queues the calls to the disk process, limits how many are in flight, and matches replies to them.
import { TransientMap } from '../../util/transient-map.js'
import type { Call } from './protocol.js'

interface Pending {
  call: Call
  bytes: number
  /** The number of seconds since the call was sent, as counted by `tick`. */
  age: number
  resolve(output: unknown): void
  reject(error: Error): void
}

/**
 * These calls are queued, and only one `WINDOW` of them is in flight at a time. Reads and purges skip the queue, so
 * they never wait behind more than that.
 */
const ENTRY_CHANGES: ReadonlySet<Call['name']> = new Set(['put', 'prolong', 'remove'])
const WINDOW = { calls: 500, bytes: 8 * 1024 * 1024 }
const LIMITS = { calls: 50_000, bytes: 256 * 1024 * 1024 }

/** The calls to one disk process that have not been answered yet. */
export class CallQueue {
  readonly #send: (call: Call) => void
  readonly #waiting = new Set<Pending>()
  readonly #sent = new TransientMap<number, Pending>()
  readonly #window = { calls: 0, bytes: 0 }
  #bytes = 0
  #serial = 0

  constructor(send: (call: Call) => void) {
    this.#send = send
  }

  make(name: Call['name'], input: unknown, bytes: number): Promise<unknown> {
    if (this.#waiting.size + this.#sent.size >= LIMITS.calls || this.#bytes >= LIMITS.bytes)
      return Promise.reject(new Error('the disk is too far behind'))
    this.#bytes += bytes
    return new Promise((resolve, reject) => {
      const pending = { call: { id: ++this.#serial, name, input }, bytes, age: 0, resolve, reject }
      if (ENTRY_CHANGES.has(name)) this.#waiting.add(pending)
      else this.#dispatch(pending)
      this.#fillWindow()
    })
  }

  /** Removes and returns the call with this ID. The caller must resolve or reject it. */
  take(id: number): Pick<Pending, 'resolve' | 'reject'> | undefined {
    const pending = this.#sent.get(id)
    if (pending === undefined) return undefined
    this.#sent.delete(id)
    this.#bytes -= pending.bytes
    if (ENTRY_CHANGES.has(pending.call.name)) {
      this.#window.calls--
      this.#window.bytes -= pending.bytes
      this.#fillWindow()
    }
    return pending
  }

  /**
   * Call this once a second. It returns the age in seconds of the oldest unanswered call. Sweeps are left out, because
   * they may take any length of time.
   */
  tick(): number {
    let longest = 0
    for (const pending of this.#sent.values()) {
      if (pending.call.name !== 'sweep') longest = Math.max(longest, ++pending.age)
    }
    return longest
  }

  rejectAll(error: Error): void {
    for (const pending of [...this.#sent.values(), ...this.#waiting]) pending.reject(error)
    this.#sent.clear()
    this.#waiting.clear()
  }

  #fillWindow(): void {
    for (const pending of this.#waiting) {
      if (this.#window.calls >= WINDOW.calls || this.#window.bytes >= WINDOW.bytes) return
      this.#waiting.delete(pending)
      this.#window.calls++
      this.#window.bytes += pending.bytes
      this.#dispatch(pending)
    }
  }

  #dispatch(pending: Pending): void {
    this.#sent.set(pending.call.id, pending)
    this.#send(pending.call)
  }
}
