import { EventEmitter } from 'node:events'
import type { Admin } from '../admin/admin.js'
import type { PurgeReport, PurgeRequest, Stats } from '../admin/types.js'
import type { LarderRule } from '../config/config.js'
import { LarderError } from '../config/error.js'
import { AppCache } from '../middleware/app-cache.js'
import { AppClient } from '../middleware/client/app-client.js'
import type { Core } from '../middleware/core.js'
import { enclosures } from '../middleware/handler/passage.js'
import { createProxy, writerFor } from '../middleware/proxy.js'
import { FEEDS } from './larder-events.js'
import type { Larder, LarderEvents, Middleware, RequestHandler } from './larder-types.js'

export interface LarderParts {
  core: Core
  admin: Admin
  /** Closes both, and whatever else was started with them. */
  close(): Promise<void>
}

/** The public object around a `Core` and an `Admin`. */
export class LarderHandle extends EventEmitter implements Larder {
  readonly #parts: LarderParts
  readonly #app: AppCache
  readonly #fed = new Set<string>()
  #closing: Promise<void> | undefined

  constructor(parts: LarderParts) {
    super({ captureRejections: true })
    this.#parts = parts
    this.#app = new AppCache(parts.core)
  }

  middleware(rule?: LarderRule): Middleware {
    return this.#app.middleware(rule)
  }

  wrap(handler: RequestHandler): RequestHandler {
    return this.#app.wrap(handler)
  }

  proxy(): RequestHandler {
    const { core, admin } = this.#parts
    if (core.config.origin === undefined && core.config.defaults.origin === undefined) {
      throw new LarderError('config', 'origin: proxy() needs one, such as "http://127.0.0.1:3000".')
    }
    const serve = createProxy(core.engine, core.originFor, { admin })
    const report = (error: unknown) => core.engine.events.report(error)
    return uncached((request, response) => {
      const hasOuterHeaders = response.getHeaderNames().length > 0
      serve(request, hasOuterHeaders ? new AppClient(response, report) : writerFor(request, response))
    })
  }

  admin(): RequestHandler {
    const { core, admin } = this.#parts
    if (!core.config.admin || core.config.admin.token === undefined) {
      throw new LarderError('config', 'admin.token: admin() needs one, since whoever can reach the app could purge it.')
    }
    return uncached(admin.handle)
  }

  async purge(request: PurgeRequest): Promise<PurgeReport> {
    if (this.#closing) throw new LarderError('usage', 'The cache has been closed, so a purge would reach nothing.')
    const { purged, failures } = await this.#parts.core.engine.purger.purge(request)
    if (failures.length === 0) return { purged }
    throw new LarderError(
      'purge-incomplete',
      `The purge is not final. Entries purged here: ${purged}. Older copies may remain elsewhere (${failures.join('; ')}). Try it again.`,
    )
  }

  stats(): Promise<Stats> {
    return this.#parts.admin.stats()
  }

  close(): Promise<void> {
    this.#app.close()
    this.#closing ??= this.#parts.close()
    return this.#closing
  }

  /** The engine is listened to only for events that somebody wants, so that the others cost a hit nothing. */
  override on<Name extends keyof LarderEvents>(name: Name, listener: (event: LarderEvents[Name]) => void): this {
    if (!Object.hasOwn(FEEDS, name)) {
      throw new LarderError(
        'usage',
        `There is no event "${String(name)}". There are: ${Object.keys(FEEDS).join(', ')}.`,
      )
    }
    if (!this.#fed.has(name)) {
      FEEDS[name](this.#parts.core.engine.events, (event) => this.listenerCount(name) > 0 && this.emit(name, event))
      this.#fed.add(name)
    }
    return super.on(name, listener)
  }

  override addListener<Name extends keyof LarderEvents>(
    name: Name,
    listener: (event: LarderEvents[Name]) => void,
  ): this {
    return this.on(name, listener)
  }

  override [EventEmitter.captureRejectionSymbol](error: Error, name: unknown): void {
    if (name !== 'error') this.#parts.core.engine.events.report(error)
  }
}

/** For a handler of Larder's own, which a `middleware()` ahead of it must not cache again. */
function uncached(handler: RequestHandler): RequestHandler {
  return (request, response) => {
    enclosures.get(request)?.release()
    handler(request, response)
  }
}
