// Parses stored JSON without throwing.

/** Returns `undefined` if `text` is not a string of valid JSON. */
export function parseJson(text: unknown): unknown {
  try {
    return typeof text === 'string' ? JSON.parse(text) : undefined
  } catch {
    return undefined
  }
}
