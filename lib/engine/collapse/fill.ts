import { isWeak } from '../../http/etag.js'
import { contentLength, Fields } from '../../http/fields.js'
import type { ResponseHead } from '../../http/message.js'
import { OriginError, type OriginRequest, type OriginResponse } from '../../origin/origin.js'
import type { Credentials } from '../../policy/plan.js'
import type { Reason } from '../../policy/reasons.js'
import { deadlinesFor, freshnessOf, isOriginFailure } from '../../policy/reuse.js'
import { isNeverStored } from '../../policy/storable.js'
import type { Lease } from '../../store/backing.js'
import type { Entry } from '../../store/entry.js'
import { Cancellation } from '../../util/cancellation.js'
import { bodyAsItCame } from '../body/codings.js'
import { SharedBody } from '../body/shared-body.js'
import { asStream } from '../body/streams.js'
import { askOrigin, type CacheContext } from '../context.js'
import { isConditionalOrRange, plainRequest, verbatimRequest } from '../fetch/origin-request.js'
import {
  conditionsFor,
  confirms,
  refusalsLeftOut,
  sharedUpdates,
  stricter,
  updatedHead,
} from '../fetch/revalidation.js'
import { packBody } from '../store/pack.js'
import { type Fetched, type PendingEntry, tryPendingEntry, withBody } from '../store/pending-entry.js'
import { type Candidate, confinedToVariant, promote, retire, store, wouldDisplaceGoodCopy } from '../store/storing.js'
import { WaitingList } from './waiting-list.js'

/** A complete entry from the origin. `refused` says why it was not stored after all. */
export interface Complete {
  kind: 'complete'
  pending: PendingEntry
  entry: Entry
  revalidated: boolean
  refused: Reason | undefined
}

/** A storable response whose body is on its way. */
export interface Streaming {
  kind: 'arriving'
  pending: PendingEntry
  response: OriginResponse
  body: SharedBody
  /** The entry, or why there is none. */
  outcome: Promise<Complete | Reason>
  /** The same if it comes soon enough to hold the response for; otherwise `undefined`. */
  promptOutcome: Promise<Complete | Reason | undefined>
}

export type FillResult =
  | Complete
  | Streaming
  /** Another node fetched it. */
  | { kind: 'found'; candidate: Candidate }
  /** For the leader alone. */
  | { kind: 'unshareable'; response: OriginResponse; reason: Reason }
  | { kind: 'failed'; error: OriginError }

export interface FillOptions {
  /** What the cache holds for the leader's request, clear of every purge so far. */
  previous: Entry | undefined
  /** Send the client's own conditions, range and `Accept-Encoding`. */
  verbatim: boolean
  /** The `Vary` names expected, if others may wait for this fill. A fill that is not shared ends when its client leaves. */
  collapseVary: readonly string[] | undefined
}

/** A first response is held this long, and up to this size, for the sake of its ETag and compression. */
const HOLD_MS = 50
const HOLD_BYTES = 1024 * 1024

/** One fetch of one key, made with its leader's request. It belongs to no client. */
export class Fill {
  /** The purge log's position when it began. */
  readonly position: number
  /** Those of its leader. */
  readonly credentials: Credentials
  /** Settles at the response's headers or, for a small body, with the entry. */
  readonly answer: Promise<FillResult>
  /** Settles when there is nothing more to join: the entry is in memory, or there will be none. Never rejects. */
  readonly done: Promise<void>
  /** The clients that wait for its answer, and so get its 1xx responses. */
  readonly waitingList: WaitingList
  readonly #aborted = new Cancellation()
  readonly #context: CacheContext
  readonly #options: FillOptions
  readonly #onDeserted: () => void
  #lease: Lease | undefined
  #written: Promise<void> | undefined

  constructor(leader: CacheContext, options: FillOptions, onDeserted: () => void) {
    this.#context = leader
    this.#options = options
    // Code that has read the request may have loaded the page's data by then.
    this.position = leader.origin.hasReadRequest ? leader.position : leader.cache.log.position
    this.credentials = leader.lookup.credentials
    this.#onDeserted = onDeserted
    this.waitingList = new WaitingList(onDeserted)
    this.answer = this.#run().finally(() => this.waitingList.dismiss())
    const report = (error: unknown) => leader.services.events.report(error, leader.request)
    const finish = () => this.#releaseLease()
    this.done = this.answer
      .then((answer) => (answer.kind === 'arriving' ? answer.outcome.catch(report) : undefined))
      .then(finish, finish)
  }

  /** Gives up a fill that nobody waits for or reads. */
  abort(): void {
    this.#aborted.cancel()
  }

  #releaseLease(): void {
    const lease = this.#lease
    if (lease && this.#written) void this.#written.then(() => lease.release(true))
    else lease?.release(false)
  }

  async #run(): Promise<FillResult> {
    const { cache, matcher, lookup, services, origin } = this.#context
    const { previous, verbatim, collapseVary } = this.#options
    if (cache.backing && collapseVary) {
      const isNews = (entry: Entry) =>
        entry.fetchedAt !== previous?.fetchedAt && freshnessOf(entry.reuse, lookup, services.now()) === 'fresh'
      const claim = await cache.backing.claim(matcher, collapseVary, isNews)
      const candidate = claim && 'entry' in claim ? promote(this.#context, claim, this.position) : undefined
      if (candidate && isNews(candidate.entry)) return { kind: 'found', candidate }
      if (claim && 'release' in claim) this.#lease = claim
    }

    const request = verbatim ? verbatimRequest(lookup, 'GET') : plainRequest(lookup, 'GET')
    const own = previous && deadlinesFor(previous.reuse, lookup.credentials) ? previous : undefined
    const conditions = own && !(verbatim && isConditionalOrRange(lookup)) ? conditionsFor(own) : []
    let result = await this.#ask({ ...request, headers: request.headers.plus(conditions) })
    if (own && conditions.length > 0 && !(result instanceof OriginError) && result.response.status === 304) {
      if (confirms(result.response.headers, own) || !origin.repeatable)
        return this.#renew(own, result.response, result.fetched)
      result = await this.#ask(request)
    }
    return result instanceof OriginError
      ? { kind: 'failed', error: result }
      : this.#take(result.response, result.fetched, own)
  }

  async #ask(request: OriginRequest): Promise<{ response: OriginResponse; fetched: Fetched } | OriginError> {
    const { lookup, services, client } = this.#context
    const requestedAt = services.now()
    const response = await askOrigin(this.#context, request, {
      gone: this.#options.collapseVary ? this.#aborted : client.gone,
      inform: (head) => this.#inform(head),
    })
    if (response instanceof OriginError) return response
    const { credentials } = lookup
    return {
      response,
      fetched: { lookup, asked: request.headers, credentials, requestedAt, receivedAt: services.now() },
    }
  }

  /** Nobody knows yet whether the response may be shared, so others get only the hints of a request that is nobody's. */
  #inform({ status, headers }: ResponseHead): void {
    const { client, lookup } = this.#context
    const shared = lookup.credentials === 'none' ? headers.with('set-cookie', undefined) : undefined
    for (const waiter of this.waitingList.members) {
      if (waiter === client) waiter.inform?.({ status, headers })
      else if (shared) waiter.inform?.({ status, headers: shared })
    }
  }

  #renew(entry: Entry, notModified: OriginResponse, fetched: Fetched): FillResult {
    const updates = sharedUpdates(entry, notModified, fetched.credentials)
    const refusedAhead = [
      ...(notModified.refusedAhead ?? []),
      ...refusalsLeftOut(entry, notModified, this.#context.rule),
    ]
    const head = { ...updatedHead(entry, updates), refusedAhead }
    const pending = tryPendingEntry(this.#context, head, {
      ...fetched,
      credentials: stricter(entry.reuse.filledWith, fetched.credentials),
    })
    if (!pending.storable) {
      const { status, headers } = updatedHead(entry, notModified.headers)
      return this.#refuse({ status, ...bodyAsItCame(entry, headers, this.#context.request) }, pending.reason, entry)
    }
    // The body stays as it is, so what follows from its coding does too.
    const coded = new Fields(entry.headers).get('content-encoding')
    const headers = new Fields(pending.head.headers).with('Content-Encoding', coded).lines
    // The body still holds what its tags name. An origin that answers 304 without building it may know only some.
    const tags = [...new Set([...entry.tags, ...pending.head.tags])]
    const renewed = { ...pending, head: { ...pending.head, headers, tags, requiredCoding: entry.requiredCoding } }
    return this.#store(renewed, withBody(renewed, entry.body), true)
  }

  #take(response: OriginResponse, fetched: Fetched, own: Entry | undefined): FillResult | Promise<FillResult> {
    const { cache } = this.#context
    const { status, headers, body } = response
    if (wouldDisplaceGoodCopy(status, this.#options.previous, fetched.receivedAt))
      return this.#refuse(response, 'status', own)
    const pending = tryPendingEntry(this.#context, confinedToVariant(this.#context, response), fetched)
    if (!pending.storable) return this.#refuse(response, pending.reason, own)
    if (Buffer.isBuffer(body) && !headers.has('trailer')) {
      return this.#pack(pending, body).then((packed) =>
        typeof packed === 'string' ? this.#refuse(response, packed, own) : packed,
      )
    }
    const declared = contentLength(headers) ?? 0
    if (declared > cache.largestBody) return this.#refuse(response, 'too-large', own)
    if (!cache.reserve(declared)) return this.#refuse(response, 'fill-budget', undefined)
    return this.#receive(pending, response, declared, own)
  }

  #receive(pending: PendingEntry, response: OriginResponse, declared: number, own: Entry | undefined): Streaming {
    const { cache, services, request, rule } = this.#context
    // Clients that do not take its coding get the tag weakened, whether or not the body is ever stored.
    const etag = pending.origin.get('etag')
    if (pending.coding !== 'identity' && etag !== undefined && !isWeak(etag)) services.weakened.note(request, etag)
    const source = asStream(response.body)
    this.#aborted.onCancel(() => source.destroy())
    const body = new SharedBody(source, cache, declared)
    body.onDeserted(this.#onDeserted)
    const outcome = body.whole.then(async (bytes) => {
      const result = typeof bytes === 'string' ? bytes : await this.#pack(pending, bytes).finally(() => body.release())
      if (typeof result !== 'string') return result
      if (result === 'too-large' || result === 'undecodable') this.#noteUnstorable(response.status, result, own)
      services.events.emit('abandon', { request, rule, outcome: { forward: 'uri-miss', detail: result } })
      return result
    })
    // Trailers can follow only a body that is streamed.
    const worthHolding = declared <= HOLD_BYTES && !response.headers.has('trailer')
    return {
      kind: 'arriving',
      pending,
      response,
      body,
      outcome,
      promptOutcome: worthHolding ? hold(body, outcome) : Promise.resolve(undefined),
    }
  }

  async #pack(pending: PendingEntry, bytes: Buffer): Promise<Complete | 'too-large' | 'undecodable'> {
    const body = await packBody(pending, bytes, this.#context.cache.largestBody)
    return typeof body === 'string' ? body : this.#store(pending, withBody(pending, body), false)
  }

  #store(pending: PendingEntry, entry: Entry, revalidated: boolean): Complete {
    const { lookup, services } = this.#context
    const { refused, written } = store(this.#context, { entry, position: this.position }, this.#options.previous)
    const shareable = entry.reuse.anonymous.whileRevalidating > entry.fetchedAt
    if (shareable) services.predictor.noteShareable(lookup)
    else services.predictor.noteUnshareable(lookup, pending.unreusable ?? 'expired', services.now())
    if (shareable) this.#written = written
    return { kind: 'complete', pending, entry, revalidated, refused }
  }

  #refuse(response: OriginResponse, reason: Reason, own: Entry | undefined): FillResult {
    if (reason !== 'fill-budget' && reason !== 'rule-error') this.#noteUnstorable(response.status, reason, own)
    return { kind: 'unshareable', response, reason }
  }

  /** A failure, or an answer to one request's conditions, says nothing about the key. */
  #noteUnstorable(status: number, reason: Reason, own: Entry | undefined): void {
    if (isOriginFailure(status) || isNeverStored(status)) return
    const { lookup, services } = this.#context
    services.predictor.noteUnshareable(lookup, reason, services.now())
    // What a request with credentials was told says nothing against a copy that was fetched without any.
    if (own && (lookup.credentials === 'none' || own.reuse.filledWith !== 'none')) retire(this.#context, own)
  }
}

/** Gives the outcome if the body turns out small and quick, and `undefined` as soon as it is clear that it is not. */
function hold(body: SharedBody, outcome: Promise<Complete | Reason>): Promise<Complete | Reason | undefined> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, HOLD_MS, undefined)
    body.onGrowth((size) => size > HOLD_BYTES && resolve(undefined))
    void body.whole.then(() => clearTimeout(timer))
    // Nobody may be waiting for this promise, so it must not reject. The fill reports the error.
    outcome.then(resolve, () => resolve(undefined))
  })
}
