// Calls the admin API for the dashboard, and prompts for the token when it is needed.
import { ask, byId, fill, notice } from './dom.js'

/** The key includes the path, because one site may mount several Larders. */
const TOKEN_KEY = `larder-token:${location.pathname}`

/** `status` is undefined if no response arrived. */
class ApiError extends Error {
  constructor(message, status) {
    super(message)
    this.status = status
  }
}

/** A browser that blocks storage throws on any access. The token is then kept only until the page is closed. */
function withStorage(use) {
  try {
    return use(sessionStorage)
  } catch {
    return undefined
  }
}

let token = withStorage((storage) => storage.getItem(TOKEN_KEY))
let prompting
/** When the last prompt was dismissed, if it was. */
let declinedAt

/** Resolves with true if the user entered a token. Concurrent callers share one prompt. */
export function promptForToken() {
  prompting ??= readToken().finally(() => {
    prompting = undefined
  })
  return prompting
}

async function readToken() {
  const dialog = byId('sign-in')
  const coding = dialog.querySelector('form')
  fill(byId('sign-in-problem'), token ? notice('bad', 'That token was not accepted.') : undefined)
  const isGiven = await ask(dialog)
  declinedAt = isGiven ? undefined : performance.now()
  if (isGiven) {
    token = coding.elements.token.value.trim()
    withStorage((storage) => storage.setItem(TOKEN_KEY, token))
  }
  coding.reset()
  return isGiven
}

async function call(path, { body, signal, background = false }) {
  const used = token
  const sentAt = performance.now()
  const headers = body ? { 'Content-Type': 'application/json' } : {}
  // `fetch` throws on characters that a header cannot hold. Such a token is left out, so it fails like any wrong one.
  if (used && /^[ -\xff]+$/.test(used)) headers.Authorization = `Bearer ${used}`
  let response
  try {
    response = await fetch(path, { method: body ? 'POST' : 'GET', headers, body, signal })
  } catch {
    throw new ApiError('Larder did not answer.')
  }
  const { ok, status } = response
  const answer = await response.json().catch(() => undefined)
  if (ok && answer) return answer
  // Once a prompt has been dismissed, only a later action of the user opens another.
  const mayAsk = declinedAt === undefined || (!background && declinedAt < sentAt)
  if (status === 401 && (token !== used || (mayAsk && (await promptForToken())))) {
    return call(path, { body, background, signal: background ? pollTimeout() : signal })
  }
  throw new ApiError(answer?.detail ?? `The response, with status ${status}, did not come from Larder.`, status)
}

const pollTimeout = () => AbortSignal.timeout(10_000)

export const getStats = () => call('stats', { signal: pollTimeout(), background: true })

/** `parameters` are name and value pairs. A pair with an empty value is left out. */
export function get(route, parameters, signal) {
  return call(`${route}?${new URLSearchParams(parameters.filter(([, value]) => value))}`, { signal })
}

export const post = (route, value) => call(route, { body: JSON.stringify(value) })

/** Returns a function that makes a new signal and aborts the previous one, so a late response is never shown. */
export function latestOnly() {
  let controller
  return () => {
    controller?.abort()
    controller = new AbortController()
    return controller.signal
  }
}
