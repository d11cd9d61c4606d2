// Implements `POST /warm`, which fetches a list of URLs into the cache of every worker.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { LarderError } from '../../config/error.js'
import type { Cancellation } from '../../util/cancellation.js'
import { HttpError } from '../api/problem.js'
import { chooseSite, type SiteContext } from '../sites.js'
import { readWanted } from '../synthetic-request.js'
import type { WarmReport, WarmResult } from '../types.js'
import type { AdminWorker } from '../worker.js'
import { type Warmed, warmOne } from './warm-one.js'

const CONCURRENCY = 4
const MAX_URLS = 10_000

export function readWarmRequest(input: unknown): string[] {
  const { urls, ...rest } = (input ?? {}) as { urls?: unknown }
  if (!Array.isArray(urls) || !urls.every((url) => typeof url === 'string') || Object.keys(rest).length > 0)
    throw new HttpError(400, 'A warm-up is an object with just "urls", a list of strings, such as {"urls": ["/a"]}.')
  if (urls.length > MAX_URLS) throw new HttpError(413, 'The limit is 10,000 URLs. Send them in several requests.')
  return urls
}

/** Fills the cache with these URLs, a few at a time, until they are done or the caller leaves. */
export async function warm(
  worker: AdminWorker,
  urls: readonly string[],
  around: SiteContext,
  gone: Cancellation,
): Promise<WarmReport> {
  const results: WarmResult[] = []
  const queue = urls.entries()
  const drainQueue = async () => {
    for (const [at, url] of queue) {
      if (gone.cancelled) return
      results[at] = { url, ...(await warmEverywhere(worker, url, around, gone)) }
      // Yield to the event loop. Otherwise a long run of hits would block visitors' requests.
      await nextTurn()
    }
  }
  await Promise.all(Array.from({ length: CONCURRENCY }, drainQueue))
  const count = (outcome: WarmResult['outcome']) => results.filter((result) => result.outcome === outcome).length
  return {
    stored: count('stored'),
    fresh: count('fresh'),
    notStored: count('not-stored'),
    failed: count('failed'),
    results,
  }
}

async function warmEverywhere(
  worker: AdminWorker,
  url: string,
  around: SiteContext,
  gone: Cancellation,
): Promise<Warmed> {
  try {
    const wanted = readWanted(url)
    const { site, guessed } = chooseSite(wanted, around)
    const synthetic = { site, target: wanted.target, headers: [] }
    const own = await warmOne(worker.core, synthetic, gone)
    if (!isCached(own)) return own
    // Each worker has its own memory. The others go second, so they can fill from a shared tier instead of the origin.
    const others = await worker.askOthers({ kind: 'warm', synthetic })
    const warmed = worstOf(own, others, worker.core.config.workers)
    if (!guessed || !isCached(warmed)) return warmed
    const note = `No visitor has come yet, so the host ${site.host} was assumed. If visitors use another, give full URLs.`
    return { ...warmed, message: warmed.message ? `${warmed.message} ${note}` : note }
  } catch (error) {
    if (error instanceof LarderError) return { outcome: 'failed', message: error.message }
    throw error
  }
}

const isCached = ({ outcome }: Warmed) => outcome === 'stored' || outcome === 'fresh'

/** Reports the worst result of any worker, because a visitor may reach any of them. */
function worstOf(own: Warmed, others: readonly Warmed[], workers: number): Warmed {
  const all = [own, ...others]
  const having = (outcome: Warmed['outcome']) => all.find((each) => each.outcome === outcome)
  const cold = having('failed') ?? having('not-stored')
  const shortfall = 'It is not cached in every worker.'
  if (cold) return { ...cold, message: cold.message ? `${shortfall} ${cold.message}` : shortfall }
  if (all.length < workers) return { ...own, outcome: 'failed', message: `${shortfall} One did not answer.` }
  return having('stored') ?? own
}
