// The reply to a memory hit. It is made once for each second, and every request in that second gets the same object.
import { formatLines, statusLine } from '../../http/head.js'
import { browserLifetimeLines } from '../../policy/client-headers.js'
import { formatCacheStatus, type Outcome } from '../../policy/reasons.js'
import type { Entry } from '../../store/entry.js'
import { type Reply, VIA } from '../reply.js'

/** The part of a hit that stays the same for as long as its entry does. */
export class PreparedHead {
  readonly status: number
  readonly lines: readonly string[]
  readonly body: Buffer
  readonly saved: number
  #text: string | undefined
  #latest: PreparedReply | undefined

  constructor({ status, headers, body, saved = 0 }: Omit<Reply, 'outcome' | 'body'> & { body: Buffer }) {
    this.status = status
    this.lines = headers
    this.body = body
    this.saved = saved
  }

  /** The status line and the header lines, as HTTP/1.1 writes them. */
  get text(): string {
    this.#text ??= statusLine(this.status) + formatLines(this.lines)
    return this.#text
  }

  /** About how much memory it holds, with its latest reply. */
  get bytes(): number {
    return 500 + this.text.length * 3
  }

  replyAt(entry: Entry, age: number, ttl: number, detail: Outcome['detail']): PreparedReply {
    const latest = this.#latest
    if (latest?.age === age && latest.outcome.ttl === ttl && latest.outcome.detail === detail) return latest
    this.#latest = new PreparedReply(this, entry, age, { ttl, detail, tier: 'memory' })
    return this.#latest
  }
}

/** It has `Via` and `Cache-Status` already, and must not be changed, because requests share it. */
export class PreparedReply implements Reply {
  readonly status: number
  readonly body: Buffer
  readonly saved: number
  readonly outcome: Outcome
  readonly age: number
  /** The HTTP/2 server keeps its own form of the headers here. */
  http2Headers: object | undefined = undefined
  readonly #head: PreparedHead
  /** The header lines that change with the clock. */
  readonly #timed: string[]
  #headers: string[] | undefined
  #text: string | undefined

  constructor(head: PreparedHead, { browserLifetime, reuse }: Entry, age: number, outcome: Outcome) {
    this.status = head.status
    this.body = head.body
    this.saved = head.saved
    this.outcome = outcome
    this.age = age
    this.#head = head
    this.#timed = ['Age', String(age), 'Via', VIA, 'Cache-Status', formatCacheStatus(outcome)]
    if (browserLifetime) this.#timed.unshift(...browserLifetimeLines(browserLifetime, reuse, age))
  }

  get headers(): string[] {
    this.#headers ??= this.#head.lines.concat(this.#timed)
    return this.#headers
  }

  /** The HTTP/1.1 head, without the lines about the connection and the empty line. */
  get http1Head(): string {
    this.#text ??= this.#head.text + formatLines(this.#timed)
    return this.#text
  }
}
