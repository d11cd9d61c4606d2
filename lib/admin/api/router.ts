// Matches an admin request to its route, and checks its access, method and query parameters.
import type { IncomingMessage } from 'node:http'
import { pathOf, queryOf } from '../../http/target.js'
import type { Cancellation } from '../../util/cancellation.js'
import { checkAccess } from './access.js'
import { type AdminResponse, createResponse, HttpError } from './problem.js'
import { dashboardFileAt, serveDashboardFile } from './static-files.js'

/** Express and Connect remove the mount prefix from `url`, and keep the full URL in `originalUrl`. */
export type Incoming = IncomingMessage & { originalUrl?: string }

export interface Call {
  incoming: Incoming
  query: URLSearchParams
  /** Cancelled when the caller leaves. */
  gone: Cancellation
}

export interface Route {
  method: 'GET' | 'POST'
  /** True if the route needs no token. */
  open?: boolean
  /** If this is set, any other query parameter is refused, because ignoring it would give a wrong result. */
  parameters?: readonly string[]
  run(call: Call): AdminResponse | Promise<AdminResponse>
}

export type Routes = ReadonlyMap<string, Route>

/** Finds the route, checks that the caller may use it, and runs it. */
export async function dispatch(
  routes: Routes,
  { incoming, gone }: Omit<Call, 'query'>,
  token: string | undefined,
): Promise<AdminResponse> {
  const target = incoming.url ?? '/'
  const path = pathOf(target)
  const route = routes.get(path) ?? dashboardRoute(path)
  checkAccess(incoming, token, route?.open === true)
  if (route === undefined) {
    const known = [...routes].map(([each, { method }]) => `${method} ${each}`)
    throw new HttpError(404, `There is no such admin route. There are: ${known.join(', ')}.`)
  }
  const allowed = route.method === 'GET' ? ['GET', 'HEAD'] : ['POST']
  if (!allowed.includes(incoming.method ?? ''))
    throw new HttpError(405, `${path} takes ${route.method}.`, { headers: { Allow: allowed.join(', ') } })
  const query = new URLSearchParams(queryOf(target))
  if (route.parameters) checkParameters(path, query, route.parameters)
  return route.run({ incoming, query, gone })
}

function checkParameters(path: string, query: URLSearchParams, known: readonly string[]): void {
  const unknown = [...query.keys()].find((name) => !known.includes(name))
  if (unknown === undefined) return
  const advice =
    known.length === 0 ? 'Put it in the JSON body.' : `It takes ${known.join(', ')}. In a value, write "&" as %26.`
  throw new HttpError(400, `${path} has no parameter ${JSON.stringify(unknown)}. ${advice}`)
}

function dashboardRoute(path: string): Route | undefined {
  const file = dashboardFileAt(path)
  if (file === undefined) return undefined
  const run = ({ incoming }: Call) => (path === '/' && addFinalSlash(incoming)) || serveDashboardFile(file)
  return { method: 'GET', open: true, run }
}

/** Redirects `/_cache` to `/_cache/`. Otherwise the page's relative URLs would resolve outside the mount. */
function addFinalSlash({ originalUrl = '/' }: Incoming): AdminResponse | undefined {
  const lastSegment = pathOf(originalUrl).split('/').at(-1)
  if (!lastSegment) return undefined
  const response = createResponse('text/plain', '', 308)
  response.headers.Location = `./${lastSegment}/`
  return response
}
