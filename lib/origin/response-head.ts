export const LARGEST_RESPONSE_HEAD = 64 * 1024

/** What Node.js lets a server write. undici reads some control bytes that would make `writeHead` throw. */
const UNSENDABLE = /[^\t\x20-\x7e\x80-\xff]/

export function canBePassedOn(status: number, lines: readonly string[]): boolean {
  return status >= 100 && status <= 599 && !lines.some((text) => UNSENDABLE.test(text))
}
