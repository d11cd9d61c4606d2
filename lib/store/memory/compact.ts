import type { Entry } from '../entry.js'

const MOST_SHARED = 4096
const LONGEST_SHARED = 100
const NONE: readonly string[] = []

/** Header names, and most values, are the same from one entry to the next. */
const recentTexts = new Map<string, string>()

function shared(text: string): string {
  if (text.length > LONGEST_SHARED) return text
  const earlier = recentTexts.get(text)
  if (earlier !== undefined) return earlier
  if (recentTexts.size >= MOST_SHARED) recentTexts.clear()
  recentTexts.set(text, text)
  return text
}

/** `map` also drops the spare room of an array that was built by pushing. */
const sharedList = (list: readonly string[]) => (list.length === 0 ? NONE : list.map(shared))

/** An equal entry that takes less memory. Its fields are written out because a spread keeps most of them in a second object. */
export function compact(entry: Entry): Entry {
  return {
    key: entry.key,
    vary: sharedList(entry.vary),
    signature: entry.signature,
    requiredCoding: entry.requiredCoding,
    host: shared(entry.host),
    target: entry.target,
    tags: sharedList(entry.tags),
    fingerprint: shared(entry.fingerprint),
    status: entry.status,
    reuse: entry.reuse,
    fetchedAt: entry.fetchedAt,
    idle: entry.idle,
    originHeaders: sharedList(entry.originHeaders),
    headers: sharedList(entry.headers),
    digests: sharedList(entry.digests),
    browserLifetime: entry.browserLifetime,
    modifiedAt: entry.modifiedAt,
    body: entry.body,
  }
}
