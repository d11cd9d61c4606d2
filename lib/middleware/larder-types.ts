// The public types. They stand apart so that a consumer's compiler reads no more of Larder than it needs.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { MissReason, PurgeReport, PurgeRequest, Stats } from '../admin/types.js'
import type { LarderRule } from '../config/config.js'

/** What `http.createServer` takes. */
export type RequestHandler = (request: IncomingMessage, response: ServerResponse) => void

/** What `app.use` takes, in Express and Connect. */
export type Middleware = (request: IncomingMessage, response: ServerResponse, next: () => void) => void

/** A request that has been answered. */
export interface RequestEvent {
  method: string
  host: string
  /** The path and query. */
  url: string
  status: number
  /** The rule's name, as in `stats()`. */
  rule: string
  cache: string
}

export interface HitEvent extends RequestEvent {
  /** Seconds of freshness left; negative for a stale answer. */
  ttl: number
  /** `memory`, `disk`, `redis` or `keyv`. */
  tier: string
}

export interface MissEvent extends RequestEvent {
  /** The `detail` of `Cache-Status`, or its `fwd` where it has none. */
  reason: MissReason
}

/** An entry that has come into a cache, or left its memory. */
export interface EntryEvent {
  host: string
  /** The path and query. */
  url: string
  status: number
  cache: string
  /** Of the body, decoded. */
  bytes: number
}

export interface PurgeEvent {
  request: PurgeRequest
  purged: number
  /** False if a tier or the fleet could not be told. */
  complete: boolean
}

/** What the listeners of each event are given. */
export interface LarderEvents {
  hit: HitEvent
  miss: MissEvent
  store: EntryEvent
  expire: EntryEvent
  evict: EntryEvent
  purge: PurgeEvent
  /** A handler, an origin, a tier, a rule's function or a listener failed. With no listener, nothing is thrown. */
  error: Error
}

/** A cache, and the ways to put it in front of an app. */
export interface Larder {
  /**
   * Middleware for Express or Connect, which caches what comes after it: under the config's rules, or under `rule`.
   *
   * @example
   * app.use(larder.middleware())
   * app.get('/products/:id', larder.middleware({ ttl: { 200: '1h', 404: '5m' } }), showProduct)
   */
  middleware(rule?: LarderRule): Middleware

  /**
   * Caches what any `(request, response)` handler answers, under the config's rules.
   *
   * @example
   * http.createServer(larder.wrap(koaApp.callback())).listen(3000)
   */
  wrap(handler: RequestHandler): RequestHandler

  /**
   * A handler that answers from the cache, or else from the config's `origin`.
   *
   * @example
   * http.createServer(larder.proxy()).listen(8080)
   */
  proxy(): RequestHandler

  /**
   * The admin API and the dashboard, as a handler. The config must give `admin.token`.
   *
   * @example
   * app.use('/_cache', larder.admin())
   */
  admin(): RequestHandler

  /**
   * Removes entries. Once it has resolved, no request gets an older copy, unless it was `soft`. If a tier or the fleet
   * could not be told, it rejects with a `LarderError` whose code is `purge-incomplete`.
   *
   * @example
   * const { purged } = await larder.purge({ tags: ['product-7'] })
   */
  purge(request: PurgeRequest): Promise<PurgeReport>

  /**
   * The figures of `GET /stats`.
   *
   * @example
   * const { hitRatio, missesByReason } = await larder.stats()
   */
  stats(): Promise<Stats>

  /**
   * Adds a listener, unless it has been added already.
   *
   * @example
   * larder.on('miss', ({ url, reason }) => console.log(url, reason))
   * larder.on('error', console.error)
   */
  on<Name extends keyof LarderEvents>(name: Name, listener: (event: LarderEvents[Name]) => void): Larder

  /**
   * Removes a listener.
   *
   * @example
   * larder.off('error', console.error)
   */
  off<Name extends keyof LarderEvents>(name: Name, listener: (event: LarderEvents[Name]) => void): Larder

  /**
   * Releases every timer and connection. Later requests go straight to the app.
   *
   * @example
   * server.close(() => larder.close())
   */
  close(): Promise<void>
}

/** A proxy that is listening. */
export interface RunningProxy {
  url: string
  /** `undefined` with `admin: false`. */
  adminUrl: string | undefined
  larder: Larder
  /** Lets requests under way finish, and then releases everything. */
  close(): Promise<void>
}
