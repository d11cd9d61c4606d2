// The JSON of every admin route. docs/openapi.json describes the same shapes. Durations are seconds, and sizes bytes.
import type { Forward, Reason } from '../policy/reasons.js'

export type { PurgeRequest } from '../policy/purge-request.js'
export type { Reason } from '../policy/reasons.js'

/** The `detail` of a miss's `Cache-Status`, or its `fwd` where it has none. */
export type MissReason = Reason | Forward

/** Every error (RFC 9457). */
export interface Problem {
  title: string
  status: number
  /** What went wrong, fit to show to a person. */
  detail: string
  /** Of a purge that is not final: the entries that it did remove, and who could not be told. */
  purged?: number
  failures?: string[]
}

/** `GET /healthz` */
export interface Health {
  status: 'ok'
}

/** `POST /purge` and `PURGE` */
export interface PurgeReport {
  purged: number
}

/** `POST /reload` */
export interface ReloadReport {
  /** Settings that changed in the file, and keep their old values until a restart. */
  restartNeeded: string[]
}

/** Counts since the start. */
export interface Traffic {
  requests: number
  /** Answers from the cache that waited for no origin. */
  hits: number
  /** Every other answer. */
  misses: number
  /** From 0 to 1; 0 before the first request. */
  hitRatio: number
  /** Of the hits and misses, those answered with a stale entry. */
  stale: number
  /** Of the misses, those that shared another request's fetch. */
  collapsed: number
  /** Bytes of body that the origin did not have to send. */
  bytesSaved: number
  missesByReason: Partial<Record<MissReason, number>>
  originResponses: number
  /** Origin requests that got no response. */
  originErrors: number
  /** The wait for the headers of all `originResponses` together. */
  originSeconds: number
}

export interface RuleStats extends Traffic {
  /** The rule's hosts and paths, or `defaults`. */
  name: string
  cache: string
}

/** A figure that a tier cannot know is left out. */
export interface TierStats {
  /** `memory`, `disk`, `redis` or `keyv`. */
  name: string
  hits: number
  /** False while it is failing, and requests go on without it. */
  available: boolean
  entries?: number
  bytes?: number
  maxBytes?: number
  evictions?: number
  /** Calls that failed or timed out. */
  errors?: number
}

export interface CacheStats extends Traffic {
  name: string
  /** Memory first. */
  tiers: TierStats[]
}

export interface LatencyBucket {
  /** `null` for the last, which holds all that is slower. */
  upToSeconds: number | null
  /** Of this bucket alone. */
  count: number
}

/** `GET /stats`, summed over workers. */
export interface Stats extends Traffic {
  /** These three are of memory, in all caches. */
  entries: number
  bytes: number
  evictions: number
  uptime: number
  /** Where the proxy listens. Absent in middleware. */
  publicUrl?: string
  /** How many workers the figures come from. */
  workers: number
  originLatency: LatencyBucket[]
  /** Those that have had a request, the busiest first. */
  rules: RuleStats[]
  caches: CacheStats[]
}

/** One stored response. It never shows the value of a request header or a cookie. */
export interface EntrySummary {
  /** Fit to pass to `/purge` and `/explain`. */
  url: string
  cache: string
  /** The process that holds it. Each worker has its own memory, so several may list the same URL. */
  worker: number
  status: number
  contentType?: string
  etag: string
  age: number
  /** Freshness left; negative once stale. */
  ttl: number
  /** The memory that it takes. */
  bytes: number
  hits: number
  tags: string[]
  /** Names of the request headers that the origin's `Vary` chooses it by. */
  vary: string[]
  /** The forms that are held: `identity`, `gzip`, `br`. */
  encodings: string[]
}

/** `GET /entries?prefix=&tag=&limit=&cursor=` */
export interface EntryPage {
  entries: EntrySummary[]
  /** Pass it, with the same `prefix` and `tag`, for the next page. `null` on the last. */
  cursor: string | null
}

/** What a `detail` of `Cache-Status` means under one rule, and what to do about it. */
export interface Advice {
  reason: Reason
  /** What happened. */
  cause: string
  /** What would change it, or that nothing should. */
  remedy: string
  /** The setting that `remedy` speaks of, as it is written in the config, such as `"cookies": "strip"`. */
  setting?: string
  /** Present where that setting could share personal data. */
  warning?: string
}

/** Real requests for a URL that missed in the same way. */
export interface RecentMiss {
  url: string
  method: string
  status: number
  reason: MissReason
  cacheStatus: string
  stored: boolean
  count: number
  /** Since the last of them. */
  secondsAgo: number
  /** Names only: of the cookies that it bore, and of the headers that count as `Authorization`. */
  cookies: string[]
  credentials: string[]
  /** Absent where the response was stored and can be reused. */
  advice?: Advice
}

/** What the origin answered when `/explain` asked it. */
export interface Probe {
  /** Absent if it gave no answer. */
  status?: number
  /** Those that decide caching, by lower-case name. `set-cookie` shows only the names of cookies. */
  headers: Record<string, string>
  /** Whether a real request would have stored it for reuse, and then for how long and on whose word. */
  cacheable: boolean
  ttl?: number
  ttlSource?: 'rule' | 'origin' | 'heuristic'
  /** Why it gave no answer. */
  error?: string
}

/** `GET /explain?url=&header=Name: value` */
export interface Explanation {
  /** In full, with the scheme and host that were assumed for a bare path. */
  url: string
  /**
   * What a GET with these headers would meet now. `hit`: a stored response. `miss`: the origin's, which would be stored.
   * `uncacheable`: the origin's, which would not. `bypass`: it would not look in the cache. `unknown`: nothing tells.
   */
  verdict: 'hit' | 'miss' | 'uncacheable' | 'bypass' | 'unknown'
  /** The verdict in a sentence or two. */
  summary: string
  /** Why this request is not cached, if so. Browsers may fare differently: see `recentMisses`. */
  advice?: Advice
  rule: {
    name: string
    /** Its place in `rules`, from 0; `null` for `defaults`, and for a rule given to `middleware()`. */
    index: number | null
    /** As a config would have them, with its template and `defaults` merged in. */
    settings: Record<string, unknown>
  }
  /** The key, with names in place of the values of cookies and headers. Absent for a bypass. */
  key?: string
  /** What memory holds for the URL. `matches` marks those that suit this request. */
  entries: (EntrySummary & { matches: boolean })[]
  /** The latest first. */
  recentMisses: RecentMiss[]
  /** Present if the origin was asked. */
  probe?: Probe
}

/** `POST /warm` */
export interface WarmRequest {
  urls: string[]
}

export interface WarmResult {
  /** As it was given. */
  url: string
  /** `fresh`: it was in the cache already. `failed`: it is no URL, or the origin gave no answer or a 5xx. */
  outcome: 'stored' | 'fresh' | 'not-stored' | 'failed'
  /** The full URL that visitors ask for to get this entry. */
  warmedAs?: string
  status?: number
  reason?: Reason
  /** Why it was not stored, or why some visitors will miss all the same. */
  message?: string
}

export interface WarmReport {
  stored: number
  fresh: number
  notStored: number
  failed: number
  /** One for each URL, in the order given. */
  results: WarmResult[]
}
