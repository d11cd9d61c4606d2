// Suggests the intended word for a misspelt key, value or command.

const MAX_WORD_LENGTH = 64

/** What other caches and proxies call a setting. */
const OTHER_NAMES: Record<string, string[]> = {
  origin: ['backend', 'upstream', 'target', 'proxypass'],
  listen: ['port', 'address', 'bind', 'host'],
  rules: ['routes', 'paths', 'locations'],
  path: ['url', 'pattern', 'match', 'route', 'dir', 'directory'],
  ttl: ['maxage', 'duration', 'expires'],
  staleWhileRevalidate: ['swr', 'grace'],
  keyHeaders: ['vary'],
  compress: ['gzip', 'compression'],
  use: ['template', 'extends'],
  memory: ['size', 'maxsize'],
  token: ['password', 'secret'],
}

/** Like `suggest`, but for an unknown key. It also recognises the names that other proxies use. */
export function suggestKey(key: string, known: readonly string[]): string {
  if (key === 'ttl' && known.includes('rules')) return 'It belongs in a rule, or in "defaults".'
  return suggest(known.find((name) => OTHER_NAMES[name]?.includes(simplify(key))) ?? key, known)
}

/** Returns a sentence that names the closest of `known`, or lists them if none is close. */
export function suggest(word: string, known: readonly string[]): string {
  const match = nearest(word, known)
  if (match !== undefined) return `Did you mean ${JSON.stringify(match)}?`
  if (known.length === 0) return 'There are none.'
  return `Choose from: ${known.slice(0, 30).join(', ')}${known.length > 30 ? ', …' : '.'}`
}

function nearest(word: string, known: readonly string[]): string | undefined {
  const typed = simplify(word)
  let best: string | undefined
  let least = Math.max(1, Math.floor(typed.length / 3)) + 1
  for (const candidate of known) {
    const edits = distance(typed, simplify(candidate))
    if (edits < least) [best, least] = [candidate, edits]
  }
  if (best !== undefined || typed.length < 3) return best
  return known.find((candidate) => simplify(candidate).startsWith(typed) || typed.endsWith(simplify(candidate)))
}

const simplify = (word: string) =>
  word
    .slice(0, MAX_WORD_LENGTH)
    .toLowerCase()
    .replace(/[-_\s]/g, '')

/** Returns the edit distance, which counts insertions, deletions, substitutions and swaps of adjacent characters. */
function distance(a: string, b: string): number {
  const width = b.length + 1
  const table = new Uint8Array((a.length + 1) * width)
  const cell = (i: number, j: number) => table[i * width + j] as number
  for (let i = 0; i <= a.length; i++) {
    for (let j = 0; j <= b.length; j++) {
      let edits = Math.max(i, j)
      if (i > 0 && j > 0) {
        edits = Math.min(cell(i - 1, j) + 1, cell(i, j - 1) + 1, cell(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]))
      }
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1])
        edits = Math.min(edits, cell(i - 2, j - 2) + 1)
      table[i * width + j] = edits
    }
  }
  return cell(a.length, b.length)
}
