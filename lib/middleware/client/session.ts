import type { AppMessage } from './app-request.js'

/**
 * Gives a function that tells whether a session from ahead of the cache has been written to since. Its middleware sets
 * the cookie only as the response leaves, which is too late to keep a sign-in or a CSRF token out of the cache.
 */
export function watchSession(incoming: AppMessage): () => boolean {
  if (!('session' in incoming)) return () => false
  const before = stateOf(incoming)
  return () => before === undefined || stateOf(incoming) !== before
}

/** `undefined` if it cannot be read. express-session renews the `cookie` in it by itself. */
function stateOf(incoming: AppMessage): string | undefined {
  try {
    return JSON.stringify([incoming.sessionID, { ...incoming.session, cookie: undefined }])
  } catch {
    return undefined
  }
}
