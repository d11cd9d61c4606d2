import type { ServerResponse } from 'node:http'
import type { Nesting } from '../../engine/esi/nesting.js'
import { originFailure, type Reply } from '../../engine/reply.js'
import { Fields } from '../../http/fields.js'
import type { OriginError } from '../../origin/origin.js'
import type { Request } from '../../policy/request.js'
import type { AppRequest } from '../client/app-request.js'
import { sentFields } from '../client/as-sent.js'
import { refusalsAmong, variesBy } from '../client/outer-headers.js'
import { changedHeaders, type HeaderViews, withoutRemoved } from '../client/request-headers.js'
import { serverOf } from '../node-internals.js'
import { Capture } from './capture.js'
import { type Inclusion, inclusions, type MiddlewareContext } from './context.js'
import { freshHeaders, type Handler, newRequest, runHandler } from './fresh-run.js'

const LONGEST_TIMER_MS = 2 ** 31 - 1

/**
 * Answers one include of a page. Its request enters the app at the top, as a client's does, so it meets the app's
 * authentication, and then whichever cache stands in front of that path. That cache alone stores and assembles it.
 */
export async function include(
  page: MiddlewareContext,
  request: Request,
  nesting: Nesting,
  wrapper?: Handler,
): Promise<Reply> {
  const { connection, client, services, rule } = page
  const { firstByte, betweenBytes } = services.timeoutsFor(rule)
  const parts = { method: 'GET', url: request.target, ...headersFor(page, request, wrapper !== undefined) }
  const capture = new Capture({
    connection,
    request: (socket) => newRequest(socket, parts),
    waiter: { gone: client.gone },
    deadlines: services.deadlines,
    // The include's own cache gives up first, so that a stale copy can still stand in.
    timeouts: { firstByte: Math.min(firstByte * 2, LONGEST_TIMER_MS), betweenBytes },
  })
  const inclusion: Inclusion = { nesting, outcome: { forward: 'bypass' } }
  inclusions.set(capture.response.req, inclusion)
  if (wrapper) repeatSaidAhead(client.earlyHeaders(), capture.response)
  runHandler(wrapper ?? entranceOf(page), capture, page)
  return capture.answer.then(
    ({ status, headers, body }) => {
      return { status, headers: headers.lines.slice(), body, outcome: inclusion.outcome, fragments: null }
    },
    (error: OriginError) => {
      if (error.kind !== 'cancelled') services.engine.events.report(error, request)
      return originFailure(error, { forward: 'bypass' })
    },
  )
}

/** An include starts from what the client sent, or its cache could not tell what the code ahead has made of that. */
function headersFor(page: MiddlewareContext, { headers: { received } }: Request, wrapped: boolean): HeaderViews {
  // An adapter that makes up a request may give it no raw headers.
  if (page.sent.length === 0 && !wrapped) return freshHeaders(received)
  const sent = { headers: {}, rawHeaders: [...sentFields(page.sent).lines] }
  const { rawHeaders } = changedHeaders(sent, page.request.headers.received, received)
  // The top of a wrapped app is its wrapper, so whatever stands ahead of that does not get to change headers again.
  return wrapped
    ? { ...withoutRemoved(freshHeaders(received), page.incoming), rawHeaders }
    : freshHeaders(new Fields(rawHeaders))
}

/** The code ahead of a wrapper does not run for an include, so what it said of sharing the page holds for that too. */
function repeatSaidAhead(said: Fields, response: ServerResponse): void {
  const [refusals, varied] = [refusalsAmong(said), variesBy(said)]
  if (refusals.length > 0) response.setHeader('Cache-Control', refusals.join(', '))
  if (varied.length > 0) response.setHeader('Vary', varied.join(', '))
}

/** Where a request entered: at its server or, where an adapter has made it up, at the outermost Express app. */
function entranceOf({ incoming, connection }: AppRequest): Handler {
  const server = serverOf(connection)
  if (server?.listenerCount('request')) return (request, response) => server.emit('request', request, response)
  let { app } = incoming
  while (app?.parent) app = app.parent
  if (typeof app === 'function') return app
  return () => {
    throw new Error('An include cannot be fetched, since the request came from neither a server nor an Express app.')
  }
}
