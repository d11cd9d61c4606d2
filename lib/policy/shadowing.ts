// Warns of rules that can never match, because earlier rules take all their requests.
import type { RuleConfig } from '../config/config.js'
import { Pattern } from '../http/pattern.js'

// Stand-ins for the wildcards of a later rule. They are lone surrogates, which no decoded path holds.
const ANY_TEXT = '\udbfe'
const ANY_SEGMENT = '\udbff'

/** The search for one path and host gives up, with no warning, after this many comparisons. That keeps it linear. */
const MOST_COMPARISONS = 1000

/** One path of an earlier rule. */
interface Claim {
  rule: number
  path: Pattern
  hosts: Pattern[]
}

/**
 * A warning for each rule that can never match, because earlier ones take all its requests. It may miss such a rule,
 * but never names one that can match.
 */
export function findShadowedRules(rules: readonly Pick<RuleConfig, 'path' | 'host'>[]): string[] {
  const claims = new Claims()
  const warnings: string[] = []
  const label = (index: number) => `rules[${index}] (${describeRule(rules[index] ?? {})})`
  rules.forEach((rule, index) => {
    // Every path starts with a slash, so `/*` takes as much as `*`.
    const paths = (rule.path ?? ['*']).map((path) => new Pattern(path === '/*' ? '*' : path, 'path'))
    const hosts = (rule.host ?? ['*']).map((host) => new Pattern(host, 'text'))
    const earlier = findEarlier(paths, hosts, claims)
    if (earlier) {
      const names = earlier.slice(0, 3).map(label).join(' and ') + (earlier.length > 3 ? ' and others' : '')
      warnings.push(`${label(index)} can never match: its requests go to ${names}. The first match wins, so move it up`)
    } else for (const path of paths) claims.add({ rule: index, path, hosts })
  })
  return warnings
}

/** The rules that between them take every request for these patterns, if there are such rules. */
function findEarlier(paths: Pattern[], hosts: Pattern[], claims: Claims): number[] | undefined {
  const spell = (patterns: Pattern[]) => patterns.flatMap((pattern) => pattern.spell(ANY_TEXT, ANY_SEGMENT))
  const hostSamples = spell(hosts)
  const earlier = new Set<number>()
  for (const path of spell(paths)) {
    for (const host of hostSamples) {
      const claim = claims.find(path, host)
      if (!claim) return undefined
      earlier.add(claim.rule)
    }
  }
  return [...earlier].sort((a, b) => a - b)
}

/** The paths of earlier rules, by their literal prefix. */
class Claims {
  readonly #byPrefix = new Map<string, Claim[]>()
  readonly #prefixLengths = new Set<number>()

  add(claim: Claim): void {
    const { prefix } = claim.path
    const claims = this.#byPrefix.get(prefix) ?? []
    claims.push(claim)
    this.#byPrefix.set(prefix, claims)
    this.#prefixLengths.add(prefix.length)
  }

  find(path: string, host: string): Claim | undefined {
    let comparisons = 0
    for (const length of this.#prefixLengths) {
      if (length > path.length) continue
      for (const claim of this.#byPrefix.get(path.slice(0, length)) ?? []) {
        if (claim.hosts.some((pattern) => pattern.test(host)) && covers(claim.path, path)) return claim
        comparisons += claim.hosts.length
        if (comparisons > MOST_COMPARISONS) return undefined
      }
    }
    return undefined
  }
}

/** True if the pattern covers the sample. A `:name` cannot cover a star, which may match a slash or nothing. */
function covers(pattern: Pattern, sample: string): boolean {
  if (!pattern.test(sample)) return false
  const segments = [...pattern.capture(sample).values()]
  return segments.filter((segment) => !segment.includes(ANY_TEXT)).length === pattern.names.length
}

function describeRule({ path, host }: Pick<RuleConfig, 'path' | 'host'>): string {
  const list = (patterns: string[]) => JSON.stringify(patterns[0]) + (patterns.length > 1 ? ', …' : '')
  return (path ? list(path) : 'every path') + (host ? ` on ${list(host)}` : '')
}
