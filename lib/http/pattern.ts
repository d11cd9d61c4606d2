// Matches paths, hosts and names against the wildcard patterns of rules and purges.
import { foldCase, percentDecode, toWireText } from './percent.js'

const PARAMETER = /(?<=\/):(\w+)/
const SLASH = 0x2f

/** `:name`, the literal that shares its segment (`.json`), and the literal from the next slash on. */
interface Parameter {
  name: string
  suffix: string
  rest: string
}

/** The part of a pattern between two stars. */
interface Piece {
  literal: string
  parameters: Parameter[]
}

type Spans = Map<string, [start: number, end: number]>

/**
 * A pattern of `*` and, in paths, `:name`. Each piece between stars is placed as far left as it fits and never
 * moved again, so a match takes at most the length of the text times the length of the pattern.
 */
export class Pattern {
  readonly source: string
  /** The longest folded literal that every match starts with. */
  readonly prefix: string
  /** The `:name` segments, in order. */
  readonly names: readonly string[]
  /** One list of pieces, and for `/a/*` a second one for `/a`. */
  readonly #forms: Piece[][]
  readonly #shape: 'literal' | 'folder' | 'prefix' | 'general'

  constructor(source: string, kind: 'path' | 'text') {
    const text = source.replace(/\*+/g, '*')
    const pieces = parse(text, kind)
    const parent =
      kind === 'path' && text.length > 2 && text.endsWith('/*') ? parse(text.slice(0, -2), kind) : undefined
    const shortest = parent ?? pieces
    this.source = source
    this.prefix = (shortest[0] as Piece).literal
    this.names = pieces.flatMap((piece) => piece.parameters.map(({ name }) => name))
    this.#forms = parent ? [pieces, parent] : [pieces]
    if (this.names.length === 0 && !parent && pieces.length === 2 && text.endsWith('*')) this.#shape = 'prefix'
    else if (shortest.length > 1 || this.names.length > 0) this.#shape = 'general'
    else this.#shape = parent ? 'folder' : 'literal'
  }

  /** Takes text that is already percent-decoded and case-folded. */
  test(folded: string): boolean {
    const { prefix } = this
    if (this.#shape === 'literal') return folded === prefix
    // V8 compares whole strings at once, but `startsWith` one character at a time.
    if (folded.slice(0, prefix.length) !== prefix) return false
    if (this.#shape === 'folder') return folded.length === prefix.length || folded.charCodeAt(prefix.length) === SLASH
    if (this.#shape === 'prefix') return true
    for (const pieces of this.#forms) if (matches(pieces, folded)) return true
    return false
  }

  /** The `:name` segments of a decoded path, in their original case. Empty if the path does not match. */
  capture(decodedPath: string): Map<string, string> {
    const captured = new Map<string, string>()
    if (this.names.length === 0) return captured
    const folded = foldCase(decodedPath)
    const spans: Spans = new Map()
    if (!this.#forms.some((pieces) => matches(pieces, folded, spans))) return captured
    for (const [name, [start, end]] of spans) {
      captured.set(name, decodedPath.slice(unfoldOffset(decodedPath, start), unfoldOffset(decodedPath, end)))
    }
    return captured
  }

  /** Writes each form of the pattern as folded text, with `star` for each `*` and `segment` for each `:name`. */
  spell(star: string, segment: string): string[] {
    const spellPiece = ({ literal, parameters }: Piece) =>
      literal + parameters.map(({ suffix, rest }) => segment + suffix + rest).join('')
    return this.#forms.map((pieces) => pieces.map(spellPiece).join(star))
  }
}

function parse(text: string, kind: 'path' | 'text'): Piece[] {
  const pieces = text.split('*')
  return kind === 'path'
    ? pieces.map(parsePathPiece)
    : pieces.map((piece) => ({ literal: foldCase(piece), parameters: [] }))
}

/** Escapes are decoded after the wildcards have been found, which is what makes `%2A` and `%3A` literals. */
function parsePathPiece(text: string): Piece {
  const parts = text.split(PARAMETER)
  const literalAt = (index: number) => foldCase(percentDecode(toWireText(parts[index] as string)))
  const parameters: Parameter[] = []
  for (let index = 1; index < parts.length; index += 2) {
    const after = literalAt(index + 1)
    const cut = segmentEnd(after, 0)
    parameters.push({ name: parts[index] as string, suffix: after.slice(0, cut), rest: after.slice(cut) })
  }
  return { literal: literalAt(0), parameters }
}

function matches(pieces: Piece[], text: string, spans?: Spans): boolean {
  const last = pieces.length - 1
  let at = matchPiece(pieces[0] as Piece, text, 0, last > 0, spans)
  for (let index = 1; index <= last && at >= 0; index++) {
    at = findPiece(pieces[index] as Piece, text, at, index < last, spans)
  }
  return at === text.length
}

/** Where the leftmost fit from `from` on ends, or -1. A piece with no star after it must reach the end of the text. */
function findPiece(piece: Piece, text: string, from: number, starFollows: boolean, spans?: Spans): number {
  const { literal } = piece
  if (!starFollows && piece.parameters.length === 0) {
    return text.length - literal.length >= from && text.endsWith(literal) ? text.length : -1
  }
  for (let start = text.indexOf(literal, from); start >= 0; start = text.indexOf(literal, start + 1)) {
    const end = matchPiece(piece, text, start, starFollows, spans)
    if (starFollows ? end >= 0 : end === text.length) return end
  }
  return -1
}

/** Where a piece that starts at `start` ends, or -1. */
function matchPiece(piece: Piece, text: string, start: number, starFollows: boolean, spans?: Spans): number {
  if (!text.startsWith(piece.literal, start)) return -1
  let at = start + piece.literal.length
  for (const { name, suffix, rest } of piece.parameters) {
    const boundary = segmentEnd(text, at)
    // In `/:name.*` the star takes the remainder of the segment, so the suffix need not close it.
    const open = starFollows && rest === '' && suffix !== ''
    const end = open ? at + text.slice(at, boundary).indexOf(suffix, 1) : boundary - suffix.length
    if (end <= at || !text.startsWith(suffix, end) || !text.startsWith(rest, end + suffix.length)) return -1
    spans?.set(name, [at, end])
    at = end + suffix.length + rest.length
  }
  return at
}

function segmentEnd(text: string, from: number): number {
  const slash = text.indexOf('/', from)
  return slash < 0 ? text.length : slash
}

/** Folding lengthens `İ`, so an offset in the folded text is not always the same offset in the original. */
function unfoldOffset(original: string, foldedOffset: number): number {
  let offset = 0
  for (let folded = 0; folded < foldedOffset; offset++) folded += original[offset] === 'İ' ? 2 : 1
  return offset
}
