import { TransientMap } from '../util/transient-map.js'
import { Connection } from './connection.js'
import type { Connector } from './connector.js'

const LONGEST_QUEUE = 10_000

export interface Borrower {
  /** The one that `start` gave it. */
  readonly connection: Connection | undefined
  start(connection: Connection): void
  /** It will get no connection, or has lost the one it had. */
  turnAway(kind: 'failed' | 'cancelled', what: string): void
}

/**
 * The connections to one server. undici's `Pool` will not do: its queue has no bound and keeps requests that were
 * given up, it loses count of a connection that once failed, and it takes no more requests once it is closing.
 */
export class Pool {
  readonly #connector: Connector
  readonly #limit: number
  /** The last one used is used next, so that those not needed time out. */
  #idle: Connection[] = []
  readonly #lent = new TransientMap<Connection, Borrower>()
  readonly #waiting = new Set<Borrower>()
  #state: 'open' | 'retired' | 'destroyed' = 'open'

  constructor(connector: Connector, limit = Number.POSITIVE_INFINITY) {
    this.#connector = connector
    this.#limit = limit
  }

  acquire(borrower: Borrower): void {
    if (this.#state === 'destroyed') borrower.turnAway('cancelled', 'is no longer in use')
    else if (this.#lent.size < this.#limit && this.#waiting.size === 0) this.#start(borrower)
    else if (this.#waiting.size < LONGEST_QUEUE) this.#waiting.add(borrower)
    else borrower.turnAway('failed', `has ${LONGEST_QUEUE} requests waiting for one of its "maxConnections"`)
  }

  /** The borrower is finished, or waits no longer. Further calls do nothing. */
  release(borrower: Borrower, reusable: boolean): void {
    const { connection } = borrower
    if (connection === undefined || this.#lent.get(connection) !== borrower) {
      this.#waiting.delete(borrower)
      return
    }
    this.#lent.delete(connection)
    // Both wait for a microtask, because undici's parser may be what is calling.
    if (reusable && this.#state === 'open') this.#idle.push(connection)
    else queueMicrotask(() => connection.destroy())
    if (this.#waiting.size > 0) queueMicrotask(this.#serveWaiting)
  }

  /** Keeps no connection open from now on, but still serves whoever asks. */
  retire(): void {
    if (this.#state === 'open') this.#state = 'retired'
    this.closeIdle()
  }

  closeIdle(): void {
    for (const connection of this.#idle) connection.destroy()
    this.#idle = []
  }

  destroy(): void {
    this.#state = 'destroyed'
    this.retire()
    for (const borrower of [...this.#waiting, ...this.#lent.values()]) {
      borrower.turnAway('cancelled', 'is no longer in use')
    }
  }

  #start(borrower: Borrower): void {
    const connection = this.#idle.pop() ?? new Connection(this.#connector, this.#forget)
    this.#lent.set(connection, borrower)
    borrower.start(connection)
  }

  readonly #serveWaiting = () => {
    for (const borrower of this.#waiting) {
      if (this.#lent.size >= this.#limit) return
      this.#waiting.delete(borrower)
      this.#start(borrower)
    }
  }

  readonly #forget = (connection: Connection) => {
    const at = this.#idle.indexOf(connection)
    if (at !== -1) this.#idle.splice(at, 1)
  }
}
