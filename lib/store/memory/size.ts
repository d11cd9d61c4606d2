import type { Entry } from '../entry.js'

// What V8 and the allocator spend beside the payload; bench/storage.js checks these against the process's memory.
const ENTRY_OVERHEAD = 950
const STRING_OVERHEAD = 32
const REFERENCE = 8
const BUFFER_OVERHEAD = 320
const TAG_OVERHEAD = 64
const FRAGMENT_OVERHEAD = 64
const HEADS_OVERHEAD = 80
/**
 * While entries come and go, V8's heap holds garbage and gaps beside them, and takes up to twice what is alive.
 * Without this margin, a cache of small entries would outgrow its budget.
 */
const HEAP_MARGIN = 1.5

/** The bytes that holding an entry in memory costs, indexes included. */
export function sizeOf(entry: Entry): number {
  const { identity, gzip, br } = entry.body
  let size = Math.ceil(heapBytes(entry) * HEAP_MARGIN)
  for (const form of [identity, gzip, br]) if (form) size += BUFFER_OVERHEAD + form.length
  return size
}

/** What a slot's prepared response heads add to that. */
export function sizeOfHeads(heads: readonly ({ length: number } | undefined)[] | undefined): number {
  if (heads === undefined) return 0
  const texts = heads.reduce((sum, text) => (text === undefined ? sum : sum + STRING_OVERHEAD + text.length), 0)
  return Math.ceil((HEADS_OVERHEAD + texts) * HEAP_MARGIN)
}

function heapBytes(entry: Entry): number {
  // The target is held twice, as written and folded, and may need two bytes a character.
  let size = ENTRY_OVERHEAD + entry.key.length + entry.host.length + entry.target.length * 3 + entry.signature.length
  // Names, which come first in each pair, are mostly shared with other entries.
  for (const [at, text] of entry.originHeaders.entries())
    size += at % 2 === 0 && text.length < 64 ? REFERENCE + text.length / 2 : STRING_OVERHEAD + text.length
  // Most ready headers are the origin's own strings.
  for (const text of entry.headers) size += REFERENCE + (text.length < 64 ? 0 : text.length)
  for (const text of entry.vary) size += STRING_OVERHEAD + text.length
  for (const tag of entry.tags) size += TAG_OVERHEAD + tag.length
  for (const part of entry.body.fragments ?? []) {
    size += FRAGMENT_OVERHEAD + ('src' in part ? part.src.length + (part.alt?.length ?? 0) : 0)
  }
  return size
}
