// The state of one fill: who waits for it, its lease in the fleet, and its result. `flow.ts` shows what a fill does.
import type { ResponseHead } from '../../http/message.js'
import { freshnessOf } from '../../policy/reuse.js'
import type { Lease } from '../../store/backing.js'
import type { Entry } from '../../store/entry.js'
import { Cancellation } from '../../util/cancellation.js'
import type { CacheContext, FillContext, FillOptions } from '../context.js'
import { type Candidate, promote } from '../lookup/candidates.js'
import type { FillResult } from '../store/fill-result.js'
import { WaitingList } from './waiting-list.js'

export type RunFill = (fill: Fill) => Promise<FillResult>

/** Whoever keeps track of the fills under way. */
export interface FillOwner {
  /** The fill's last client has left. */
  onDeserted(fill: Fill): void
  /** There is nothing more to join: the entry is in memory, or there will be none. */
  onDone(fill: Fill): void
}

export class Fill implements FillContext {
  readonly leader: CacheContext
  readonly previous: Entry | undefined
  readonly verbatim: boolean
  readonly collapseVary: readonly string[] | undefined
  readonly position: number
  readonly aborted = new Cancellation()
  readonly waitingList = new WaitingList(() => this.onDeserted())
  /** Settles at the response's headers or, for a small body, with the entry. `start` sets it. */
  result!: Promise<FillResult>
  /** The name by which other requests find it, if they may. */
  name: string | undefined
  written: Promise<void> | undefined
  readonly #owner: FillOwner
  #lease: Lease | undefined

  constructor(leader: CacheContext, { previous, verbatim, collapseVary }: FillOptions, owner: FillOwner) {
    this.leader = leader
    this.previous = previous
    this.verbatim = verbatim
    this.collapseVary = collapseVary
    // Earlier middleware may have loaded the page's data when the request came, so every purge since then counts.
    this.position = leader.origin.hasReadRequest ? leader.position : leader.cache.log.position
    this.#owner = owner
  }

  start(run: RunFill): void {
    this.result = run(this)
    this.result.then(
      (result) => this.#settle(result),
      () => this.#settle(undefined),
    )
  }

  /** A fill that others may wait for outlives its leader. Any other ends when its leader's client leaves. */
  get gone(): Cancellation {
    return this.collapseVary ? this.aborted : this.leader.client.gone
  }

  /** Followers get 1xx responses only if the leader sent no credentials, and never with `Set-Cookie`. */
  inform({ status, headers }: ResponseHead): void {
    const { client, lookup } = this.leader
    const shared = lookup.credentials === 'none' ? headers.with('set-cookie', undefined) : undefined
    for (const waiter of this.waitingList.members) {
      if (waiter === client) waiter.inform?.({ status, headers })
      else if (shared) waiter.inform?.({ status, headers: shared })
    }
  }

  onDeserted(): void {
    this.#owner.onDeserted(this)
  }

  get needsLease(): boolean {
    return this.leader.cache.backing !== undefined && this.collapseVary !== undefined
  }

  /** Takes the fleet's lease on the key. If another node holds it, this waits and gives the entry that it stored. */
  async takeLease(): Promise<Candidate | undefined> {
    const { cache, matcher, lookup, services } = this.leader
    const isNewer = (entry: Entry) =>
      entry.fetchedAt !== this.previous?.fetchedAt && freshnessOf(entry.reuse, lookup, services.now()) === 'fresh'
    const claim = await cache.backing?.claim(matcher, this.collapseVary ?? [], isNewer)
    if (claim === undefined || 'release' in claim) {
      this.#lease = claim
      return undefined
    }
    const candidate = promote(this.leader, claim, this.position)
    return candidate && isNewer(candidate.entry) ? candidate : undefined
  }

  #settle(result: FillResult | undefined): void {
    this.waitingList.release()
    if (result?.kind !== 'streaming') {
      this.#finish()
      return
    }
    const { services, request } = this.leader
    void result.outcome.catch((error) => services.events.report(error, request)).then(() => this.#finish())
  }

  #finish(): void {
    const lease = this.#lease
    if (lease && this.written) void this.written.then(() => lease.release(true))
    else lease?.release(false)
    this.#owner.onDone(this)
  }
}
