// HTTP dates.
//
// `Date.parse` is not used, because it reads "0" as the year 2000, and an invalid `Expires` must count as expired.
import { memoised } from '../util/memoised.js'

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec']
const SHORT_DAY = '(?:mon|tue|wed|thu|fri|sat|sun)'
const LONG_DAY = '(?:mon|tues|wednes|thurs|fri|satur|sun)day'
const MONTH = `(?<month>${MONTHS.join('|')})`
const TIME = '(?<hour>\\d\\d):(?<minute>\\d\\d):(?<second>\\d\\d)'
const FORMS = [
  `${SHORT_DAY}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} gmt`,
  `${LONG_DAY}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} gmt`,
  `${SHORT_DAY} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map((form) => new RegExp(`^${form}$`, 'i'))

/** Reads the three forms of RFC 9110 §5.6.7. `now` settles the century of a two-digit year. */
export function parseHttpDate(value: string | undefined, now: number): number | undefined {
  if (value === undefined) return undefined
  const time = value[3] === ',' ? parseUsualForm(value) : parseAnyForm(value, now)
  return Number.isNaN(time) ? undefined : time
}

/** Responses of the same second have the same `Date`, and it is read several times for each. */
const parseUsualForm = memoised((value) => parseAnyForm(value, 0), 256)

function parseAnyForm(value: string, now: number): number {
  for (const form of FORMS) {
    const parts = form.exec(value)?.groups
    if (parts) return toTime(parts, now) ?? Number.NaN
  }
  return Number.NaN
}

function toTime(parts: Record<string, string>, now: number): number | undefined {
  const { year = '', month = '' } = parts
  const [day, hour, minute, second] = [
    Number(parts.day),
    Number(parts.hour),
    Number(parts.minute),
    Number(parts.second),
  ]
  const date = new Date(0)
  date.setUTCFullYear(
    year.length === 2 ? fullYear(Number(year), now) : Number(year),
    MONTHS.indexOf(month.toLowerCase()),
    day,
  )
  if (date.getUTCDate() !== day || hour > 23 || minute > 59 || second > 60) return undefined
  return date.getTime() + ((hour * 60 + minute) * 60 + second) * 1000
}

function fullYear(lastDigits: number, now: number): number {
  const latest = new Date(now).getUTCFullYear() + 50
  return latest - ((latest - lastDigits) % 100)
}

/** Recently formatted dates, by their second. Most responses need the current time, and that time plus a lifetime. */
const recentDates = new Map<number, string>()

export function formatHttpDate(time: number): string {
  const second = Math.floor(time / 1000)
  let text = recentDates.get(second)
  if (text === undefined) {
    if (recentDates.size >= 256) recentDates.clear()
    text = new Date(time).toUTCString()
    recentDates.set(second, text)
  }
  return text
}
