import { freshnessOf, isOriginFailure, isServable } from '../../policy/reuse.js'
import type { EntryHead } from '../../store/entry.js'
import type { CacheContext } from '../context.js'
import { deliverEntry } from '../deliver/deliver.js'
import { answerComplete, answerFailure, type Miss, serveStaleOnError } from '../deliver/miss.js'
import { answerStreaming } from '../deliver/streaming.js'
import { clientGone, type Reply } from '../reply.js'
import type { Fill } from './fill.js'

/** A follower has to look again. */
export interface Unserved {
  /** Waiting for another fill would be no better: it is to make its own request. */
  released: boolean
  /** The fill is of no use to anyone who comes now. */
  spent: boolean
  /** What the response varied by. */
  vary?: readonly string[]
}

/** Waits for another request's fill, and answers from it if this request may share that response. */
export async function follow(context: CacheContext, fill: Fill, miss: Miss): Promise<Reply | Unserved> {
  const { cache, client, lookup, services } = context
  const joinedAt = cache.log.position
  const cameLate = fill.waitingList.dismissed
  await fill.waitingList.join(client)
  if (client.gone.cancelled) return clientGone({ forward: miss.forward })
  const answer = await fill.answer
  switch (answer.kind) {
    case 'failed':
      return answerFailure(context, miss, answer.error)
    case 'unshareable': {
      const { status } = answer.response
      const stale = isOriginFailure(status) ? serveStaleOnError(context, miss, status) : undefined
      // What a request with credentials was told says nothing of what an anonymous one would be.
      return stale ?? { released: fill.credentials === 'none' || lookup.credentials !== 'none', spent: true }
    }
    case 'found': {
      const { entry } = answer.candidate
      const outcome = { forward: miss.forward, collapsed: true }
      return (
        whyUnserved(context, fill, entry, joinedAt) ?? deliverEntry(context, entry, { outcome, now: services.now() })
      )
    }
    case 'complete':
      return whyUnserved(context, fill, answer.entry, joinedAt) ?? answerComplete(context, miss, 'follower', answer)
    case 'arriving': {
      const { head } = answer.pending
      const unserved = whyUnserved(context, fill, head, joinedAt)
      if (unserved) return unserved
      // One who never waited for the headers is judged as of now, or a slow body would outlive its lifetime.
      const expired = cameLate && !isServable(freshnessOf(head.reuse, lookup, services.now()))
      if (expired || !answer.body.joinable) return { released: false, spent: true }
      return answerStreaming(context, miss, 'follower', fill, answer)
    }
  }
}

function whyUnserved(
  { cache, matcher, lookup }: CacheContext,
  fill: Fill,
  head: EntryHead,
  joinedAt: number,
): Unserved | undefined {
  // A request that came after a purge must not get what was fetched before it.
  if (joinedAt > fill.position && cache.log.touches(head, fill.position)) return { released: false, spent: true }
  if (!matcher.matches(head)) return { released: false, spent: false, vary: head.vary }
  // Judged as of the fetch: a request of its own would take as long, and its answer would be as old.
  if (isServable(freshnessOf(head.reuse, lookup, head.fetchedAt))) return undefined
  return { released: true, spent: false }
}
