import { IncomingMessage, type ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Fields } from '../../http/fields.js'
import type { Origin, OriginRequest, OriginResponse, Waiter } from '../../origin/origin.js'
import { withoutStrippedCookies } from '../../policy/cookies.js'
import { withQueryOf } from '../client/app-request.js'
import { changedHeaders, strippedCookies } from '../client/request-headers.js'
import { Capture } from './capture.js'
import { answerUnlessReleased, goesPast, inclusions, type Passage } from './passage.js'
import { mayTakeShortcut, takeShortcut } from './shortcut.js'

export type Handler = (request: IncomingMessage, response: ServerResponse) => unknown

type Parts = Pick<IncomingMessage, 'method' | 'url' | 'headers' | 'rawHeaders' | 'headersDistinct'>

const NO_FIELDS = new Fields([])

/** A `(req, res)` handler as an origin. Each run gets a request and a response of its own. */
export class WrappedOrigin implements Origin {
  readonly repeatable = true
  readonly hasReadRequest = false
  readonly #passage: Passage
  readonly #handler: Handler

  constructor(passage: Passage, handler: Handler) {
    this.#passage = passage
    this.#handler = handler
  }

  async fetch(request: OriginRequest, waiter: Waiter): Promise<OriginResponse> {
    // A stale answer leaves first, and its refresh begins behind it.
    await undefined
    const passage = this.#passage
    const { incoming, connection, rule, services } = passage
    if (mayTakeShortcut(passage, request)) {
      return takeShortcut(passage, () => this.#handler(incoming, passage.client.response))
    }
    const { received } = passage.request.sender
    const parts = {
      method: request.method,
      url: incoming.originalUrl === undefined ? request.target : withQueryOf(request.target, incoming.url ?? '/'),
      // An HTTP/2 request has pseudo-headers, which the handler's HTTP/1.1 one must not.
      ...(incoming.httpVersionMajor === 1
        ? changedHeaders(incoming, received, request.headers)
        : freshHeaders(request.headers)),
    }
    const capture = new Capture({
      connection,
      request: (socket) => newRequest(socket, parts, request.body && incoming),
      waiter,
      deadlines: services.deadlines,
      timeouts: goesPast(passage, request) ? undefined : services.timeoutsFor(rule),
    })
    if (passage.inclusion) inclusions.set(capture.response.req, passage.inclusion)
    const answer = answerUnlessReleased(passage, capture.response.req, capture, () => this.#relay(capture, request))
    runHandler(this.#handler, capture, passage)
    return answer
  }

  /** Sends the client what a cache inside the handler answers. */
  #relay(capture: Capture, forwarded: OriginRequest): void {
    const { client, request } = this.#passage
    const stripped = strippedCookies(request.sender.received, forwarded.headers)
    client.gone.onCancel(() => capture.socket.destroy())
    capture.answer.then(
      ({ headers, ...rest }) => {
        const { lines } = withoutStrippedCookies(headers, { role: 'none', forwarded: undefined, stripped })
        client.send({ ...rest, headers: lines.slice() })
      },
      () => client.response.destroy(),
    )
  }
}

export function freshHeaders(headers: Fields): Omit<Parts, 'method' | 'url'> {
  return changedHeaders({ headers: {}, rawHeaders: [] }, NO_FIELDS, headers)
}

/** A request that no client sent. Its body, if it has one, is that of `upload`. */
export function newRequest(socket: Socket, parts: Parts, upload?: IncomingMessage): IncomingMessage {
  const request = Object.assign(new IncomingMessage(socket), parts)
  Object.assign(request, { httpVersion: '1.1', httpVersionMajor: 1, httpVersionMinor: 1 })
  const end = () => {
    request.complete = true
    request.push(null)
  }
  socket.once('close', () => request.destroy(request.complete ? undefined : new Error('aborted')))
  if (upload === undefined || upload.readableEnded) {
    end()
    return request
  }

  const pass = (chunk: Buffer) => request.push(chunk) || upload.pause()
  request._read = () => upload.resume()
  upload.on('data', pass).once('end', () => {
    request.trailers = upload.trailers
    request.rawTrailers = upload.rawTrailers
    end()
  })
  upload.once('close', () => upload.readableEnded || socket.destroy())
  // What the handler leaves unread must not block the connection's next request.
  request.once('close', () => upload.off('data', pass).resume())
  return request
}

/** Whatever a handler throws, at once or later, fails its run and nothing else. */
export function runHandler(handler: Handler, capture: Capture, { services, request }: Passage): void {
  if (capture.over) return
  const { response } = capture
  const fail = (thrown: unknown) => {
    // Until the headers, the engine reports the failure.
    const unreported = capture.over || response.headersSent
    const error = capture.fail(thrown)
    if (unreported) services.engine.events.report(error, request)
  }
  try {
    const result = handler(response.req, response)
    if (result instanceof Promise) result.catch(fail)
  } catch (error) {
    fail(error)
  }
}
