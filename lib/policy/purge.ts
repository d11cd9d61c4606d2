// Describes a purge as plain data, and matches it against entries.
import { Pattern } from '../http/pattern.js'
import { foldCase, percentDecode, toWireText } from '../http/percent.js'
import { pathOf } from '../http/target.js'

/** One thing that a purge names. Hosts and targets are canonical; with no host, it means every host. */
export type Selector =
  | { kind: 'url'; host?: string | undefined; target: string }
  | { kind: 'prefix'; host?: string | undefined; target: string }
  | { kind: 'pattern'; host?: string | undefined; pattern: string }
  | { kind: 'tag'; host?: string | undefined; tag: string }
  | { kind: 'all' }

/** A purge as plain data, the same on every worker, node and tier. */
export interface Purge {
  selectors: Selector[]
  soft: boolean
  /** When it was made: a soft purge makes entries stale from then. */
  at: number
}

/** The fields of an entry that a purge can match. */
export interface Purgeable {
  readonly host: string
  readonly target: string
  readonly tags: readonly string[]
}

export type PurgeMatcher = (entry: Purgeable) => boolean

/** A locator is a canonical target, decoded and folded. Indexes sort by it, so a prefix or a pattern is one range. */
export function locatorOf(canonicalTarget: string): string {
  return foldCase(canonicalTarget.includes('%') ? percentDecode(toWireText(canonicalTarget)) : canonicalTarget)
}

/** The prefix shared by the locators of all entries that the selector matches. */
export function locatorPrefix(selector: Exclude<Selector, { kind: 'tag' }>): string {
  if (selector.kind === 'all') return ''
  return selector.kind === 'pattern' ? new Pattern(selector.pattern, 'path').prefix : locatorOf(selector.target)
}

export function matcherFor(selector: Selector): PurgeMatcher {
  if (selector.kind === 'all') return () => true
  const { host } = selector
  const matches = matcherOnAnyHost(selector)
  return host === undefined ? matches : (entry) => entry.host === host && matches(entry)
}

function matcherOnAnyHost(selector: Exclude<Selector, { kind: 'all' }>): PurgeMatcher {
  switch (selector.kind) {
    case 'url':
      return ({ target }) => target === selector.target
    case 'prefix':
      return ({ target }) => target.startsWith(selector.target)
    case 'tag':
      return ({ tags }) => tags.includes(selector.tag)
    case 'pattern': {
      const pattern = new Pattern(selector.pattern, 'path')
      const withQuery = selector.pattern.includes('?')
      return ({ target }) => pattern.test(locatorOf(withQuery ? target : pathOf(target)))
    }
  }
}
