// The pool of connections to one origin server, with a queue for requests that must wait.
import { type Borrower, Connection } from './connection.js'
import type { Connector } from './connector.js'

const LONGEST_QUEUE = 10_000

/**
 * The connections to one server. undici's `Pool` will not do: its queue has no bound and keeps requests that were
 * given up, it loses count of a connection that once failed, and it takes no more requests once it is closing.
 */
export class Pool {
  readonly #connector: Connector
  readonly #limit: number
  /** The most recently used connection is reused first, so that spare ones time out. */
  #idle: Connection[] = []
  /** All connections, idle or in use. The set changes only as they open and close, and not for each request. */
  readonly #connections = new Set<Connection>()
  #inUse = 0
  readonly #waiting = new Set<Borrower>()
  #state: 'open' | 'retired' | 'destroyed' = 'open'

  constructor(connector: Connector, limit = Number.POSITIVE_INFINITY) {
    this.#connector = connector
    this.#limit = limit
  }

  acquire(borrower: Borrower): void {
    if (this.#state === 'destroyed') borrower.reject('cancelled', 'is no longer in use')
    else if (this.#inUse < this.#limit && this.#waiting.size === 0) this.#start(borrower)
    else if (this.#waiting.size < LONGEST_QUEUE) this.#waiting.add(borrower)
    else borrower.reject('failed', `has ${LONGEST_QUEUE} requests waiting for one of its "maxConnections"`)
  }

  /** Takes back a borrower's connection, or removes the borrower from the queue. Further calls do nothing. */
  release(borrower: Borrower, reusable: boolean): void {
    const { connection } = borrower
    if (connection === undefined || connection.borrower !== borrower) {
      if (this.#waiting.size > 0) this.#waiting.delete(borrower)
      return
    }
    connection.borrower = undefined
    this.#inUse--
    // Both wait for a microtask, because undici's parser may be what is calling.
    if (reusable && this.#state === 'open') this.#idle.push(connection)
    else queueMicrotask(() => this.#close(connection))
    if (this.#waiting.size > 0) queueMicrotask(this.#serveWaiting)
  }

  /** From now on the pool closes each connection after use, but it still serves requests. */
  retire(): void {
    if (this.#state === 'open') this.#state = 'retired'
    this.closeIdle()
  }

  closeIdle(): void {
    for (const connection of this.#idle) this.#close(connection)
    this.#idle = []
  }

  destroy(): void {
    this.#state = 'destroyed'
    this.retire()
    const borrowers = [...this.#connections].flatMap(({ borrower }) => borrower ?? [])
    for (const borrower of [...this.#waiting, ...borrowers]) {
      borrower.reject('cancelled', 'is no longer in use')
    }
  }

  #start(borrower: Borrower): void {
    const connection = this.#idle.pop() ?? this.#open()
    connection.borrower = borrower
    this.#inUse++
    borrower.start(connection)
  }

  #open(): Connection {
    const connection = new Connection(this.#connector, this.#forget)
    this.#connections.add(connection)
    return connection
  }

  #close(connection: Connection): void {
    this.#connections.delete(connection)
    connection.destroy()
  }

  readonly #serveWaiting = () => {
    for (const borrower of this.#waiting) {
      if (this.#inUse >= this.#limit) return
      this.#waiting.delete(borrower)
      this.#start(borrower)
    }
  }

  readonly #forget = (connection: Connection) => {
    const at = this.#idle.indexOf(connection)
    if (at === -1) return
    this.#idle.splice(at, 1)
    this.#connections.delete(connection)
  }
}
