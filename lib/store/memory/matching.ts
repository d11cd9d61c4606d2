import { matcherFor, type PurgeMatcher, type Selector } from '../../policy/purge.js'

/** Whether any of the selectors matches. URLs and tags are looked up, so a purge of thousands costs no more for each entry. */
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
