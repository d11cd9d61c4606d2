// Parses Edge Side Includes (ESI 1.0) markup in a body.
import { toWireText } from './percent.js'

/** A range of the body to copy, or an include. Plain JSON, since it is stored with the entry. */
export type EsiPart = { start: number; end: number } | EsiInclude

/** `src` and `alt` are latin1 wire text, never empty, with spaces and control characters percent-encoded. */
export type EsiInclude = { src: string; alt?: string; continueOnError: boolean }

/** A piece of markup to cut from the page: where it ends, and the include that replaces it, if any. */
interface Markup {
  end: number
  include?: EsiInclude
}

interface Tag {
  end: number
  isSelfClosed: boolean
  attributes: Map<string, string>
}

const BLOCK_START = '<!--esi'
const BLOCK_END = '-->'
const MARKER =
  /<esi:(?:include|comment|remove)(?=[\t\n\r />])|<\/esi:(?:include|comment|remove)[\t\n\r ]*>|<!--esi(?![\w:])|-->/g
const REMOVE_MARKER = /<esi:remove(?=[\t\n\r />])|<\/esi:remove[\t\n\r ]*>/g
const ATTRIBUTE = /[\t\n\r ]*([\w:.-]+)[\t\n\r ]*=[\t\n\r ]*("[^"]*"|'[^']*')/y
const TAG_END = /[\t\n\r ]*\/?>/y
const INCLUDE_ATTRIBUTES = new Set(['src', 'alt', 'onerror'])
const ENTITY = /&(#\d{1,7}|#x[\da-fA-F]{1,6}|[a-z]{2,4});/g
const NAMED_ENTITIES = new Map(Object.entries({ amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }))
const SPACE_OR_CONTROL = /[^!-~\x80-\xff]/g

/**
 * Splits a body into ranges to copy and includes to fetch (ESI 1.0), in linear time. Returns undefined when there
 * is nothing to change. No range is empty and no two touch. Any encoding that extends ASCII will do. A part takes
 * about 64 bytes besides its URLs, and there is at most one range more than there are pieces of markup.
 *
 * Markup is lower case, and counts wherever it stands, even in a script or an HTML comment. Where it is wrong,
 * nothing is fetched on a guess, and what was marked for removal is never sent:
 *
 * - These stay as text: an include or comment tag that is unterminated or has an unquoted value, an include with
 *   no `src`, a `<!--esi` with no `-->` after it or inside another, and the tags of all other ESI elements.
 * - `<esi:remove>` nests, and takes the rest of the body if it is never closed.
 * - An include or comment that is not self-closed reaches to its closing tag if that is the next markup, and
 *   otherwise stands alone. A stray closing tag is dropped.
 * - Of a repeated attribute the first counts. An unknown entity, or a bare `&`, stays as written.
 */
export function parseEsi(body: Buffer): EsiPart[] | undefined {
  if (!body.includes('esi:') && !body.includes(BLOCK_START)) return undefined
  // In latin1 an index into the text is an offset into the body.
  const text = body.toString('latin1')
  const lastBlockEnd = text.lastIndexOf(BLOCK_END)
  const parts: EsiPart[] = []
  let copyFrom = 0
  let isInBlock = false

  for (let marker = matchFrom(MARKER, text, 0); marker; ) {
    const markerEnd = endOf(marker)
    let markup: Markup | undefined
    if (marker[0] === BLOCK_START) {
      if (!isInBlock && markerEnd <= lastBlockEnd) markup = { end: markerEnd }
      if (markup) isInBlock = true
    } else if (marker[0] === BLOCK_END) {
      if (isInBlock) markup = { end: markerEnd }
      isInBlock = false
    } else {
      markup = readElement(text, marker[0], markerEnd)
    }
    if (markup) {
      if (marker.index > copyFrom) parts.push({ start: copyFrom, end: marker.index })
      if (markup.include) parts.push(markup.include)
      copyFrom = markup.end
    }
    marker = matchFrom(MARKER, text, markup?.end ?? markerEnd)
  }

  if (copyFrom === 0) return undefined
  if (copyFrom < text.length) parts.push({ start: copyFrom, end: text.length })
  return parts
}

function readElement(text: string, marker: string, markerEnd: number): Markup | undefined {
  if (marker.startsWith('</')) return { end: markerEnd }
  if (marker === '<esi:remove') return { end: endOfRemove(text, markerEnd) }
  const tag = readTag(text, markerEnd)
  if (!tag) return undefined
  if (marker === '<esi:comment') return { end: endOfElement(text, tag, '</esi:comment') }
  const include = toInclude(tag.attributes)
  return include && { end: endOfElement(text, tag, '</esi:include'), include }
}

/**
 * Reads from just after a tag's name. Failed reads stay linear in total: a read gets past a later `<` only inside
 * quotes, and reads that differ in their quoting never come to agree, so at most three cover any one byte.
 */
function readTag(text: string, from: number): Tag | undefined {
  const attributes = new Map<string, string>()
  let position = from
  for (let match = matchFrom(ATTRIBUTE, text, position); match; match = matchFrom(ATTRIBUTE, text, position)) {
    const [, name = '', quoted = ''] = match
    if (INCLUDE_ATTRIBUTES.has(name) && !attributes.has(name)) attributes.set(name, quoted.slice(1, -1))
    position = endOf(match)
  }
  const tagEnd = matchFrom(TAG_END, text, position)
  return tagEnd && { end: endOf(tagEnd), isSelfClosed: tagEnd[0].endsWith('/>'), attributes }
}

function endOfElement(text: string, tag: Tag, closer: string): number {
  if (tag.isSelfClosed) return tag.end
  const next = matchFrom(MARKER, text, tag.end)
  return next?.[0].startsWith(closer) ? endOf(next) : tag.end
}

function endOfRemove(text: string, from: number): number {
  let depth = 0
  let position = from
  let isOpener = true
  for (;;) {
    if (isOpener) {
      const tag = readTag(text, position)
      position = tag?.end ?? position
      if (!tag?.isSelfClosed) depth++
    } else {
      depth--
    }
    if (depth === 0) return position
    const next = matchFrom(REMOVE_MARKER, text, position)
    if (!next) return text.length
    isOpener = !next[0].startsWith('</')
    position = endOf(next)
  }
}

function toInclude(attributes: Map<string, string>): EsiInclude | undefined {
  const src = toWireUrl(attributes.get('src'))
  if (!src) return undefined
  const alt = toWireUrl(attributes.get('alt'))
  const continueOnError = attributes.get('onerror') === 'continue'
  return alt ? { src, alt, continueOnError } : { src, continueOnError }
}

function toWireUrl(value: string | undefined): string | undefined {
  // `trim()` would also remove 0xA0, which is the last byte of many UTF-8 characters.
  const first = value?.search(/[^\t\n\r ]/) ?? -1
  if (!value || first < 0) return undefined
  let end = value.length
  while ('\t\n\r '.includes(value.charAt(end - 1))) end--
  const url = value.slice(first, end).replace(ENTITY, decodeEntity).replace(SPACE_OR_CONTROL, encodeURIComponent)
  // The URL is copied, because a substring would keep the text of the whole body alive for as long as the entry.
  return Buffer.from(url, 'latin1').toString('latin1')
}

/** A character beyond ASCII becomes its UTF-8 bytes, as it does in any URL. */
function decodeEntity(entity: string, name: string): string {
  if (!name.startsWith('#')) return NAMED_ENTITIES.get(name) ?? entity
  const codePoint = Number(name.replace('#', '0'))
  return codePoint > 0x10ffff ? entity : toWireText(String.fromCodePoint(codePoint))
}

function matchFrom(pattern: RegExp, text: string, from: number): RegExpExecArray | undefined {
  pattern.lastIndex = from
  return pattern.exec(text) ?? undefined
}

function endOf(match: RegExpExecArray): number {
  return match.index + match[0].length
}
