// Splits the lists and `name=value` pairs that header values are made of.

const isSpace = (code: number) => code === 0x20 || code === 0x09

/** Trims only what HTTP calls white space: `String#trim` would also eat the last byte of a UTF-8 "à". */
export function trimSpace(text: string): string {
  let start = 0
  let end = text.length
  while (start < end && isSpace(text.charCodeAt(start))) start++
  while (end > start && isSpace(text.charCodeAt(end - 1))) end--
  return text.slice(start, end)
}

/** The members of a list (RFC 9110 §5.6.1), without empty ones. A quote that is never closed is ordinary text. */
export function splitList(value: string | undefined, separator = ','): string[] {
  if (value === undefined) return []
  if (!value.includes(separator)) {
    const member = trimSpace(value)
    return member === '' ? [] : [member]
  }
  const members: string[] = []
  let start = 0
  let quotesClose = true
  for (let at = 0; at <= value.length; at++) {
    if (quotesClose && value[at] === '"') {
      const close = closingQuote(value, at)
      if (close === -1) quotesClose = false
      else at = close
    } else if (at === value.length || value[at] === separator) {
      const member = trimSpace(value.slice(start, at))
      if (member !== '') members.push(member)
      start = at + 1
    }
  }
  return members
}

function closingQuote(value: string, open: number): number {
  for (let at = open + 1; at < value.length; at++) {
    if (value[at] === '\\') at++
    else if (value[at] === '"') return at
  }
  return -1
}

/** A list of case-insensitive tokens, such as header names, in lower case. */
export function tokenList(value: string | undefined): string[] {
  return splitList(value?.toLowerCase())
}

export function unquote(value: string): string {
  const quoted = value.length >= 2 && value.startsWith('"') && value.endsWith('"')
  return quoted ? value.slice(1, -1).replace(/\\(.)/g, '$1') : value
}

/** Splits `name=value` at the first `=`. With no `=`, the value is empty. */
export function splitPair(pair: string): [name: string, value: string] {
  const equals = pair.indexOf('=')
  return equals === -1 ? [pair, ''] : [pair.slice(0, equals), pair.slice(equals + 1)]
}
