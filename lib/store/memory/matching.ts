import { type Matcher, matcherFor, type Selector } from '../../policy/purge.js'

/** Whether any of the selectors matches. URLs and tags are looked up, so a purge of thousands costs no more for each entry. */
export function matcherForAny(selectors: readonly Selector[]): Matcher {
  const byTarget = new Map<string, Matcher[]>()
  const byTag = new Map<string, Matcher[]>()
  const others: Matcher[] = []
  const listIn = (lists: Map<string, Matcher[]>, name: string) => {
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
    const anyOf = (matchers: Matcher[] | undefined) => matchers?.some((matches) => matches(entry)) === true
    return anyOf(others) || anyOf(byTarget.get(entry.target)) || entry.tags.some((tag) => anyOf(byTag.get(tag)))
  }
}
