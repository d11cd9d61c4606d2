// Parses durations such as "1h30m" and sizes such as "256MB".
import { LarderError } from './error.js'

/** 2^31 seconds, in milliseconds. RFC 9111 section 1.2.2 treats this value as infinity. */
export const FOREVER = 2 ** 31 * 1000

export const A_DURATION = 'a duration, such as 60 (seconds), "500ms", "90s", "1h30m", "5 minutes" or "forever"'
export const A_SIZE = 'a size, such as 1048576 (bytes), "256MB" or "1GiB"'

const DAY = 86_400_000
const MAX_TEXT_LENGTH = 100
const NUMBER = /^(?:\d+(?:\.\d+)?|\.\d+)$/
const AMOUNT = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/giy

function unitTable(units: Record<string, number>): Map<string, number> {
  return new Map(Object.entries(units).flatMap(([names, worth]) => names.split(' ').map((name) => [name, worth])))
}

const MILLISECONDS = unitTable({
  'ms msec msecs millisecond milliseconds': 1,
  's sec secs second seconds': 1000,
  'm min mins minute minutes': 60_000,
  'h hr hrs hour hours': 3_600_000,
  'd day days': DAY,
  'w week weeks': 7 * DAY,
  'month months': 30 * DAY,
  'y year years': 365 * DAY,
})

const BYTES = unitTable({
  'b byte bytes': 1,
  'k kb kib': 1024,
  'm mb mib': 1024 ** 2,
  'g gb gib': 1024 ** 3,
  't tb tib': 1024 ** 4,
})

/** Sums text such as `1h 30m`. A number with no unit is multiplied by `bare`. Invalid input gives NaN. */
function measure(value: unknown, units: Map<string, number>, bare: number): number {
  if (typeof value === 'number') return value * bare
  if (typeof value !== 'string' || value.length > MAX_TEXT_LENGTH) return Number.NaN
  const text = value.trim()
  if (NUMBER.test(text)) return Number(text) * bare
  let total = 0
  let read = 0
  for (const [whole, amount, unit = ''] of text.matchAll(AMOUNT)) {
    total += Number(amount) * (units.get(unit.toLowerCase()) ?? Number.NaN)
    read += whole.length
  }
  return read > 0 && read === text.length ? total : Number.NaN
}

/** Returns whole milliseconds, at most `FOREVER`. */
export function parseDuration(value: unknown): number {
  if (typeof value === 'string' && value.trim().toLowerCase() === 'forever') return FOREVER
  const milliseconds = measure(value, MILLISECONDS, 1000)
  if (!(milliseconds >= 0)) throw new LarderError('config', `expected ${A_DURATION}`)
  // nginx reads a capital M as months.
  if (typeof value === 'string' && /[\d\s]M(?![A-Za-z])/.test(value)) {
    throw new LarderError('config', 'a capital M could mean minutes or months: write "5m" or "5 months"')
  }
  // 0 means "do not store", so nothing else may round to it.
  return milliseconds === 0 ? 0 : Math.min(Math.max(Math.round(milliseconds), 1), FOREVER)
}

/** Returns whole bytes. Every unit is a power of 1024. */
export function parseSize(value: unknown): number {
  const bytes = Math.floor(measure(value, BYTES, 1))
  if (!Number.isSafeInteger(bytes) || bytes < 0) throw new LarderError('config', `expected ${A_SIZE}`)
  return bytes
}
