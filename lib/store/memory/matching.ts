// Matches an entry against all the selectors of a purge at once.
import { matcherFor, type PurgeMatcher, type Selector } from '../../policy/purge.js'

/** URLs and tags are looked up in maps, so the cost for each entry stays the same if a purge names thousands. */
export function matcherForAny(selectors: readonly Selector[]): PurgeMatcher {
  const byTarget = new Map<string, PurgeMatcher[]>()
  const byTag = new Map<string, PurgeMatcher[]>()
  const others: PurgeMatcher[] = []
  const listIn = (lists: Map<string, PurgeMatcher[]>, name: string) => {
    const list = lists.get(name) ?? []
    lists.set(name, list)
    return list
  }
  for (const selector of selectors) {
    if (selector.kind === 'url') listIn(byTarget, selector.target).push(matcherFor(selector))
    else if (selector.kind === 'tag') listIn(byTag, selector.tag).push(matcherFor(selector))
    else others.push(matcherFor(selector))
  }
  return (entry) => {
    const anyOf = (matchers: PurgeMatcher[] | undefined) => matchers?.some((matches) => matches(entry)) === true
    return anyOf(others) || anyOf(byTarget.get(entry.target)) || entry.tags.some((tag) => anyOf(byTag.get(tag)))
  }
}
