// Reads structured header values (RFC 9651).
import { type Dictionary, parseDictionary, parseList } from 'structured-headers'

/** An RFC 9651 dictionary; `undefined` if it is not valid, since such a field is to be ignored. */
export function readDictionary(value: string): Dictionary | undefined {
  try {
    return parseDictionary(value)
  } catch {
    return undefined
  }
}

/** The strings of an RFC 9651 list; none if it is not valid. */
export function readStringList(value: string | undefined): string[] {
  if (value === undefined) return []
  try {
    return parseList(value).flatMap(([member]) => (typeof member === 'string' ? [member] : []))
  } catch {
    return []
  }
}
