// Puts entries into the cache's tiers, and takes out those that the origin has withdrawn.
import { isSameVariant } from '../../policy/variant.js'
import type { Entry } from '../../store/entry.js'
import type { CacheContext, FillContext } from '../context.js'
import { readablePrevious } from '../fetch/fetch.js'
import { weakensEtag } from '../services/weakened-etags.js'

export interface Stored {
  /** Why the entry was not stored, if so. */
  refused: 'purged' | 'too-large' | undefined
  /** Settles when the lower tiers have the entry. */
  written: Promise<void> | undefined
}

/** Every response enters the cache here. It is refused if a purge has matched it since its fill began. */
export function store(fill: FillContext, fetched: Entry): Stored {
  const { cache, matcher, services, request } = fill.leader
  const now = services.now()
  const entry = cache.log.applyPurgesSince(fetched, fill.position)
  const { position } = cache.log
  if (weakensEtag(fetched) && fetched.originHeaders.includes(fetched.body.etag)) {
    services.weakened.note(request, fetched.body.etag)
  }
  // An old entry with another `Vary` would stay behind the new one, and be served again once that had gone.
  const replaced = readablePrevious(fill)
  if (replaced && !isSameVariant(replaced, fetched)) retire(fill.leader, replaced)
  if (entry === undefined) return { refused: 'purged', written: undefined }

  const current = cache.memory.find(matcher, now)?.entry
  const overtaken =
    current !== undefined && current.fetchedAt !== fill.previous?.fetchedAt && current.fetchedAt > entry.fetchedAt
  if (overtaken) return { refused: undefined, written: undefined }
  const slot = cache.hold(entry, position, now)
  if (slot === 'purged') return { refused: 'purged', written: undefined }
  if (slot === undefined && cache.backing === undefined) return { refused: 'too-large', written: undefined }
  services.events.emit('store', { cache: cache.name, entry })
  return { refused: undefined, written: cache.backing?.write(entry) }
}

/** Removes an entry from every tier, because the origin's new response cannot take its place. */
export function retire({ cache, matcher, services }: CacheContext, entry: Entry): void {
  const slot = cache.memory.find(matcher, services.now())
  if (slot !== undefined && slot.entry.fetchedAt !== entry.fetchedAt) return
  if (slot !== undefined) cache.memory.remove(slot)
  cache.backing?.remove(entry)
}
