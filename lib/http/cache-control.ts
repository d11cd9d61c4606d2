// Parses `Cache-Control`, `CDN-Cache-Control`, `Surrogate-Control` and `Age`.
import { memoised } from '../util/memoised.js'
import { splitList, splitPair, trimSpace, unquote } from './list.js'
import { readDictionary } from './structured.js'

/** Directives by lower-case name. One without an argument has the empty string. */
export type Directives = ReadonlyMap<string, string>

const NONE: Directives = new Map()
const REFUSALS = new Set(['no-store', 'no-cache', 'private'])
const TIMED = new Set(['max-age', 's-maxage', 'stale-while-revalidate', 'stale-if-error'])
/** RFC 9111 §1.2.2: a larger number of seconds is read as this one. */
const MOST_SECONDS = 2 ** 31

/** If a directive repeats, the first counts (RFC 9111 §4.2.1). Repeats of the `REFUSALS` are combined instead. */
export function parseCacheControl(value: string | undefined): Directives {
  return value === undefined ? NONE : parseRecent(value)
}

/** Results are cached, because an origin sends only a few distinct values. */
const parseRecent = memoised(parseDirectives, 256)

function parseDirectives(value: string): Directives {
  const directives = new Map<string, string>()
  for (const member of splitList(value)) {
    const [name, argument] = splitPair(member)
    const lowerName = trimSpace(name).toLowerCase()
    // A space before "=" is a syntax error, which leaves the directive without a usable argument.
    const usable = name.length === lowerName.length ? unquote(argument) : ''
    const earlier = directives.get(lowerName)
    if (earlier === undefined) directives.set(lowerName, usable)
    else if (REFUSALS.has(lowerName)) directives.set(lowerName, earlier && usable && `${earlier},${usable}`)
    for (const refusal of refusalsIn(member)) directives.set(refusal, '')
  }
  return directives
}

/** Finds the refusals in malformed values such as "private; max-age=0", since missing one could leak a response. */
function refusalsIn(member: string): string[] {
  if (member.includes('"')) return []
  return member
    .toLowerCase()
    .split(/[; \t]/)
    .filter((word) => REFUSALS.has(word))
}

/** `directives`, plus the refusals among `others`. */
export function withRefusalsOf(directives: Directives, others: Directives): Directives {
  const refusals = [...others.keys()].filter((name) => REFUSALS.has(name))
  return refusals.length === 0 ? directives : new Map([...directives, ...refusals.map((name) => [name, ''] as const)])
}

/** A targeted field such as `CDN-Cache-Control` (RFC 9213 §2.1); `undefined` if it is empty or not valid. */
export function parseTargetedControl(value: string): Directives | undefined {
  const dictionary = readDictionary(value)
  if (dictionary === undefined || dictionary.size === 0) return undefined
  const directives = new Map<string, string>()
  for (const [name, [argument]] of dictionary) {
    if (TIMED.has(name) && !(Number.isInteger(argument) && Number(argument) >= 0)) return undefined
    if (argument === false) continue
    directives.set(name, typeof argument === 'string' || TIMED.has(name) ? String(argument) : '')
  }
  return directives
}

/** The directives of `Surrogate-Control` that apply to `device`: its own first, then those for every surrogate. */
export function parseSurrogateControl(value: string | undefined, device: string): Directives {
  if (value === undefined) return NONE
  const own: string[] = []
  const general: string[] = []
  for (const member of splitList(value)) {
    const [directive = '', target] = splitList(member, ';')
    // "max-age=60+30" adds a freshness extension, which is optional to honour.
    const plain = directive.replace(/\+\d+$/, '')
    if (target === undefined) general.push(plain)
    else if (target.toLowerCase() === device) own.push(plain)
  }
  return parseCacheControl([...own, ...general].join(','))
}

/** delta-seconds as milliseconds; `undefined` if it is anything else. */
export function parseSeconds(value: string | undefined): number | undefined {
  return value !== undefined && /^\d+$/.test(value) ? Math.min(Number(value), MOST_SECONDS) * 1000 : undefined
}

/** RFC 9111 §5.1: the first member counts, and an invalid one is ignored. */
export function parseAge(value: string | undefined): number {
  return parseSeconds(splitList(value)[0]) ?? 0
}
