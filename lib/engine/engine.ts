import { randomBytes } from 'node:crypto'
import type { Config } from '../config/config.js'
import { AddressList } from '../http/address.js'
import type { Origin, Waiter } from '../origin/origin.js'
import { type Lookup, type Pass, planRequest } from '../policy/plan.js'
import type { Gateway, Request } from '../policy/request.js'
import type { Rule } from '../policy/rule.js'
import { RuleSet } from '../policy/rule-set.js'
import { VariantMatcher } from '../policy/variant.js'
import { Cache } from '../store/cache.js'
import type { CacheContext, RequestContext, Services } from './context.js'
import { type PreparedHit, prepareHit } from './deliver/prepared-hit.js'
import { Nesting } from './esi/nesting.js'
import { answerPage } from './esi/page.js'
import { answerFromEntry } from './lookup/hit.js'
import { answerMiss } from './miss/miss.js'
import { answerPreconditioned } from './miss/precondition.js'
import { passOn } from './pass.js'
import { ownReply, type Reply, stamp } from './reply.js'
import { BrotliQueue } from './services/brotli-queue.js'
import { EngineEvents } from './services/events.js'
import { Metrics } from './services/metrics.js'
import { Predictor } from './services/predictor.js'
import { Purger, type Siblings } from './services/purger.js'
import { WeakenedEtags } from './services/weakened-etags.js'

export interface EngineOptions {
  /** The clock of every lifetime, in epoch milliseconds. */
  now?: (() => number) | undefined
  /** How many workers divide the memory budgets, and the way to the others. */
  workers?: number | undefined
  siblings?: Siblings | undefined
}

/** What a way in knows about a request, besides the request. */
export interface Route {
  client: Waiter
  /** Where the answer to a request under this rule comes from. */
  originFor(rule: Rule): Origin
  /** In place of the config's rules. */
  rule?: Rule | undefined
  /** Answers the further requests that a page needs, where they must enter an app from the top and not the cache. */
  include?: ((request: Request, nesting: Nesting) => Reply | Promise<Reply>) | undefined
  /** Set, at any time before the reply, when another rule has taken the request over and counts it. */
  superseded?: boolean | undefined
  /** Set when the request is for a fragment of a page. */
  nesting?: Nesting | undefined
}

const SWEEP_INTERVAL_MS = 1000

/** The cache itself. It knows neither how requests reach it nor how origins are reached. */
export class Engine {
  readonly events = new EngineEvents()
  readonly metrics = new Metrics()
  readonly caches = new Map<string, Cache>()
  readonly services: Services
  readonly purger: Purger
  readonly now: () => number
  readonly #workers: number
  readonly #sweeper: NodeJS.Timeout
  #rules: RuleSet
  #gateway: Gateway
  #sweeping: Promise<unknown> | undefined

  constructor(config: Config, { now = Date.now, workers = 1, siblings }: EngineOptions = {}) {
    const { events, metrics, caches } = this
    this.now = now
    this.#workers = workers
    this.#rules = new RuleSet(config)
    this.#gateway = {
      trustedProxies: new AddressList(config.trustedProxies),
      via: `1.1 larder-${randomBytes(4).toString('hex')}`,
    }
    this.purger = new Purger({ now, caches, events, siblings }, this.#rules)
    const brotli = new BrotliQueue((error) => events.report(error))
    this.services = {
      now,
      events,
      metrics,
      brotli,
      purger: this.purger,
      predictor: new Predictor(),
      weakened: new WeakenedEtags(),
    }
    this.#openCaches(config)
    this.#sweeper = setInterval(() => void this.sweep(), SWEEP_INTERVAL_MS).unref()
  }

  get rules(): RuleSet {
    return this.#rules
  }

  get gateway(): Gateway {
    return this.#gateway
  }

  /** Takes new rules and budgets at once. Requests under way finish under the old ones. */
  async configure(config: Config): Promise<void> {
    this.#rules = new RuleSet(config)
    this.#gateway = { ...this.#gateway, trustedProxies: new AddressList(config.trustedProxies) }
    this.purger.useRules(this.#rules)
    this.#openCaches(config)
    // A cache that is no longer named stays, empty, so that purges still reach its lower tiers.
    await Promise.all(
      [...this.caches.values()].map((cache) =>
        cache.resize(config.caches[cache.name] ?? { ...config.caches.default, memory: 0 }),
      ),
    )
  }

  /** Answers a request. A memory hit comes back at once, and not as a promise. Never throws or rejects. */
  respond(request: Request, route: Route): Reply | Promise<Reply> {
    const rule = route.rule ?? this.#rules.match(request.host, request.target)
    const finish = (reply: Reply, milliseconds = 0) => {
      if (!route.superseded) this.#count(request, rule, reply, milliseconds)
      return stamp(reply)
    }
    try {
      const reply = rule.settings.esi ? this.#answerPage(request, rule, route) : this.#answer(request, rule, route)
      if (!(reply instanceof Promise)) return finish(reply)
      const start = performance.now()
      return reply.then(
        (settled) => finish(settled, performance.now() - start),
        (error) => finish(this.#failure(error, request), performance.now() - start),
      )
    } catch (error) {
      return finish(this.#failure(error, request))
    }
  }

  /** What `respond` would answer to a GET, ready to write, if it is a plain memory hit. Otherwise nothing has happened. */
  prepareHit(request: Request): PreparedHit | undefined {
    const rule = this.#rules.match(request.host, request.target)
    const { esi, key, bypass } = rule.settings
    // A rule's functions are called once for each request, and this one may go on to `respond`.
    if (esi || key !== undefined || bypass !== false) return undefined
    const lookup = planRequest(request, rule)
    if (lookup.kind === 'pass') return undefined
    const cache = this.cacheFor(rule)
    const now = this.now()
    const slot = cache.memory.find(new VariantMatcher(lookup), now)
    const hit = slot && prepareHit({ lookup, cache, services: this.services }, slot, now)
    if (hit) this.#count(request, rule, hit, 0)
    return hit
  }

  /** How a request would use the cache. A rule's function that throws costs the request its caching. */
  plan(request: Request, rule: Rule): Pass | Lookup {
    try {
      return planRequest(request, rule)
    } catch (error) {
      this.events.report(error, request)
      return { kind: 'pass', reason: 'rule-error' }
    }
  }

  cacheFor(rule: Rule): Cache {
    return this.caches.get(rule.settings.cache) as Cache
  }

  /** Drops the entries whose time is over. It runs every second by itself. */
  sweep(): Promise<unknown> {
    this.#sweeping ??= Promise.all([...this.caches.values()].map((cache) => cache.memory.sweep(this.now()))).finally(
      () => {
        this.#sweeping = undefined
      },
    )
    return this.#sweeping
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper)
    this.services.brotli.clear()
    await Promise.all([...this.caches.values()].map((cache) => cache.close()))
  }

  #answer(request: Request, rule: Rule, route: Route): Reply | Promise<Reply> {
    const { services } = this
    const cache = this.cacheFor(rule)
    const origin = route.originFor(rule)
    const { client } = route
    const lookup = this.plan(request, rule)
    if (lookup.kind === 'pass') {
      const context: RequestContext = { request, rule, cache, origin, client, services }
      return passOn(context, lookup.reason)
    }
    const matcher = new VariantMatcher(lookup)
    const context: CacheContext = {
      request,
      rule,
      cache,
      origin,
      client,
      services,
      lookup,
      matcher,
      position: cache.log.position,
    }
    if (request.headers.summary.preconditioned) return answerPreconditioned(context)
    const now = this.now()
    const slot = cache.memory.find(matcher, now)
    return (slot && answerFromEntry(context, { entry: slot.entry, slot, tier: 'memory' }, now)) ?? answerMiss(context)
  }

  #answerPage(page: Request, rule: Rule, route: Route): Promise<Reply> {
    const nesting = route.nesting ?? Nesting.ofPage(page.target)
    const { client, originFor } = route
    const include =
      route.include ??
      ((request, inner) => this.respond(request, { client: { gone: client.gone }, originFor, nesting: inner }))
    const shell = (request: Request, again: boolean) =>
      again && !originFor(rule).repeatable ? include(request, nesting) : this.#answer(request, rule, route)
    const cache = this.cacheFor(rule)
    const report = (error: Error) => this.events.report(error, page)
    return answerPage({ page, rule, nesting, now: this.now, report, cache, gone: client.gone, shell, respond: include })
  }

  #count(request: Request, rule: Rule, reply: Pick<Reply, 'status' | 'outcome' | 'saved'>, milliseconds: number): void {
    this.metrics.of(rule).countReply(reply)
    this.events.emit('answer', { request, rule, status: reply.status, outcome: reply.outcome, milliseconds })
  }

  #failure(error: unknown, request: Request): Reply {
    this.events.report(error, request)
    return ownReply(500, 'The cache failed to handle this request.', { forward: 'bypass', detail: 'internal-error' })
  }

  #openCaches(config: Config): void {
    const { events, now } = this
    for (const [name, settings] of Object.entries(config.caches)) {
      if (this.caches.has(name)) continue
      const cache = new Cache(name, settings, {
        now,
        workers: this.#workers,
        onDrop: (why, entry) => events.emit(why, { cache: name, entry }),
        onProblem: (error) => events.report(error),
        onRecovery: (message) => events.emit('recovery', { message }),
      })
      this.caches.set(name, cache)
    }
  }
}
