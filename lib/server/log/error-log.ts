// Logs errors, and limits the rate of repeats so that an outage cannot flood the log.
import { LarderError } from '../../config/error.js'
import { OriginError } from '../../origin/origin.js'
import type { Request } from '../../policy/request.js'
import { loggablePath } from './access.js'
import type { Logger } from './logger.js'

const WINDOW_MS = 10_000
const MAX_KINDS = 20
const OTHERS = 'Further errors, of too many kinds to list'

/** Logs an error at once, and then only counts its repeats, in one line every ten seconds. */
export class ErrorLog {
  readonly #logger: Logger
  readonly #repeats = new Map<string, number>()
  #timer: NodeJS.Timeout | undefined

  constructor(logger: Logger) {
    this.#logger = logger
  }

  report(error: Error, request?: Request): void {
    this.#timer ??= setTimeout(() => this.flush(), WINDOW_MS).unref()
    const kind = this.#repeats.has(error.message) || this.#repeats.size < MAX_KINDS ? error.message : OTHERS
    const repeats = this.#repeats.get(kind)
    this.#repeats.set(kind, repeats === undefined && kind !== OTHERS ? 0 : (repeats ?? 0) + 1)
    if (this.#repeats.get(kind) !== 0) return
    const isExpected = error instanceof OriginError || error instanceof LarderError || error.name === 'Error'
    const about = request && { method: request.method, host: request.host, path: loggablePath(request.target) }
    this.#logger.error({ ...about, stack: isExpected ? undefined : error.stack }, error.message)
  }

  /** Logs the repeat counts. An error that did not repeat is forgotten, so its next occurrence is logged in full. */
  flush(): void {
    clearTimeout(this.#timer)
    for (const [message, repeats] of this.#repeats) {
      if (repeats === 0) this.#repeats.delete(message)
      else {
        this.#logger.error({ repeats }, message)
        this.#repeats.set(message, 0)
      }
    }
    this.#timer = this.#repeats.size === 0 ? undefined : setTimeout(() => this.flush(), WINDOW_MS).unref()
  }
}
