// The zod building blocks of the config schema: durations, sizes, lists, sections and so on.
import * as z from 'zod'
import { parseCidr } from '../http/address.js'
import { AN_ADDRESS, parseListenAddress } from './endpoints.js'
import { LarderError } from './error.js'
import { MAX_SHOWN } from './problems.js'
import { A_DURATION, A_SIZE, parseDuration, parseSize } from './units.js'

/** The longest delay that `setTimeout` supports, in milliseconds. Node.js fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1
const LONG_COLLECTION = 50

export const expected = (what: string) => ({ error: `expected ${what}` })

/** Wraps a parser that throws as a zod transform. */
export function parsedBy<Input, Output>(parse: (value: Input) => Output) {
  return (value: Input, context: z.RefinementCtx): Output => {
    try {
      return parse(value)
    } catch (error) {
      if (!(error instanceof LarderError)) throw error
      context.addIssue({ code: 'custom', message: error.message })
      return z.NEVER
    }
  }
}

/**
 * An object that allows no unknown keys. Zod does not list the valid keys when it reports an unknown one, so the error
 * message carries them to `toProblems`.
 */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape, {
    error: ({ code }) => (code === 'unrecognized_keys' ? Object.keys(shape).join(' ') : 'expected an object, in { }'),
  })
}

/**
 * Zod reports every invalid entry, which takes a gigabyte for a million of them. So a long collection is truncated once
 * it has more mistakes than an error message shows. A collection with fewer mistakes is never changed.
 */
function truncateAfterMistakes<Entry>(entries: Entry[], isRight: (entry: Entry) => boolean): Entry[] {
  if (entries.length <= LONG_COLLECTION) return entries
  let mistakes = 0
  const last = entries.findIndex((entry) => !isRight(entry) && ++mistakes > MAX_SHOWN)
  return last === -1 ? entries : entries.slice(0, last + 1)
}

export function listOf<Item extends z.ZodType>(item: Item, { min, max }: { min?: 1; max?: number } = {}) {
  let list = z.array(item, expected('a list, in [ ]'))
  if (min) list = list.min(min, 'needs at least one entry')
  if (max) list = list.max(max)
  const cut = (value: z.input<Item>[]) =>
    Array.isArray(value) ? truncateAfterMistakes(value, (entry) => item.safeParse(entry).success) : value
  return z.preprocess(cut, list)
}

export function someOf<Item extends z.ZodType>(item: Item) {
  return listOf(item, { min: 1 })
}

export function recordOf<Value extends z.ZodType>(key: z.ZodString, value: Value, what?: string) {
  function cut(record: Record<string, z.input<Value>>) {
    if (typeof record !== 'object' || record === null || Array.isArray(record)) return record
    const names = Object.keys(record)
    const kept = truncateAfterMistakes(
      names,
      (name) => key.safeParse(name).success && value.safeParse(record[name]).success,
    )
    return kept === names ? record : Object.fromEntries(kept.map((name) => [name, record[name]]))
  }
  return z.preprocess(cut, z.record(key, value, what === undefined ? undefined : expected(what)))
}

/** A setting that is a function or an instance. A file cannot hold one, so the JSON Schema leaves it out. */
export function codeOnly<Value>(what: string, fits: (value: unknown) => boolean) {
  return z.custom<Value>(fits, { ...expected(what), params: { wrongType: true } }).meta({ codeOnly: true })
}

export function callback<Signature>() {
  return codeOnly<Signature>('a function, which only code can give', (value) => typeof value === 'function')
}

/** `${VAR}` always gives a string, so the string forms of true and false count too. */
export const flag = z.preprocess(
  (value: boolean) => (typeof value === 'string' && /^(?:true|false)$/i.test(value) ? /true/i.test(value) : value),
  z.boolean(expected('true or false')),
)

// z.number() refuses Infinity, which is a natural way for code to say "forever".
const infinity = codeOnly<number>('Infinity', (value) => value === Number.POSITIVE_INFINITY)
const numberOrText = (what: string) => z.union([z.number(), z.string(), infinity], expected(what))

export const anyText = z.string(expected('text, in quotes'))

export const text = anyText.refine((value) => value.trim() !== '', { error: 'must not be empty', abort: true })

export const duration = numberOrText(A_DURATION).transform(parsedBy(parseDuration)).meta({ title: 'duration' })

export const positiveDuration = duration.refine((value) => value > 0, 'must be more than 0').meta({ title: 'duration' })

export const delay = positiveDuration.transform((value) => Math.min(value, MAX_TIMER_MS)).meta({ title: 'duration' })

export const size = numberOrText(A_SIZE)
  .transform(parsedBy(parseSize))
  .refine((value) => value > 0, 'must be more than 0')
  .meta({ title: 'size' })

export function parseCount(value: number | string, what = 'a whole number, 1 or more'): number {
  const number = typeof value === 'string' && /^\s*\d+\s*$/.test(value) ? Number(value) : value
  if (typeof number === 'number' && Number.isSafeInteger(number) && number > 0) return number
  throw new LarderError('config', `expected ${what}`)
}

export const count = z
  .union([z.number(), z.string()], expected('a whole number'))
  .transform(parsedBy((value: number | string) => parseCount(value)))
  .meta({ title: 'number' })

export const listenAddress = z
  .union([z.number(), z.string()], expected(AN_ADDRESS))
  .transform(parsedBy(parseListenAddress))
  .meta({ title: 'address' })

export const filePath = text
  .refine((path) => !/\p{Cc}/u.test(path), 'holds a control character: write a backslash as \\\\, or use /')
  .meta({ title: 'path' })

export const cidrs = listOf(
  text
    .trim()
    .refine((cidr) => parseCidr(cidr) !== undefined, expected('an IP address or a CIDR range, such as "10.0.0.0/8"'))
    .meta({ title: 'CIDR' }),
)

/** RFC 9110 section 5.6.2. */
export const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/
