// Detects common mistakes in path patterns, such as the syntax of regular expressions.
import { Pattern } from '../http/pattern.js'

const REGULAR_EXPRESSION = /\\|\||\$$|\[\^|\[\w-\w|\.\+|[(/]\.\*\)?$|\(\.\*|\/:\w+[(+]/

/** Returns a message if the pattern would never match what its author meant. */
export function findPathMistake(path: string): string | undefined {
  if (path.startsWith('^') || REGULAR_EXPRESSION.test(path)) {
    return 'a path is not a regular expression: use * for any characters, :name for one segment and a list for alternatives (percent-encode a character to match it as it is)'
  }
  if (/^https?:\/\//i.test(path)) return 'a path starts with / or *, and the host goes in "host"'
  if (!/^[/*]/.test(path)) return 'a path starts with / or *, as in "/products/*"'
  if (/[?#]/.test(path))
    return 'a path is matched without its query, so it cannot hold ? or # (see the "query" setting)'
  if (/[{}]/.test(path)) return 'a path has no { }: use :name for one segment and a list for alternatives'
  const { names } = new Pattern(path, 'path')
  return new Set(names).size < names.length ? 'each :name in a path must be different' : undefined
}
