import type { Origin, OriginRequest, OriginResponse, Waiter } from '../../origin/origin.js'
import { withoutStrippedCookies } from '../../policy/cookies.js'
import { withQueryOf } from '../client/app-request.js'
import { changedHeaders, hasDerivedHeaders, strippedCookies, withoutRemoved } from '../client/request-headers.js'
import { Capture } from './capture.js'
import { answerUnlessReleased } from './enclosure.js'
import { freshHeaders, type Handler, newRequest, runHandler } from './fresh-run.js'
import { goesPast, inclusions, type Passage } from './passage.js'
import { mayTakeShortcut, takeShortcut } from './shortcut.js'

/** A `(req, res)` handler as an origin. Each run gets a request and a response of its own. */
export class WrappedOrigin implements Origin {
  readonly repeatable = true
  readonly #passage: Passage
  readonly #handler: Handler

  constructor(passage: Passage, handler: Handler) {
    this.#passage = passage
    this.#handler = handler
  }

  /** Where it does not come first after all, headers are the one way that code ahead has to tell the handler anything. */
  get hasReadRequest(): boolean {
    return hasDerivedHeaders(this.#passage.incoming)
  }

  async fetch(request: OriginRequest, waiter: Waiter): Promise<OriginResponse> {
    // A stale answer leaves first, and its refresh begins behind it.
    await undefined
    const passage = this.#passage
    const { incoming, connection, rule, services } = passage
    // What a body parser ahead has made of an upload is only on the client's own request.
    if (mayTakeShortcut(passage, request, request.body !== undefined && incoming.readableEnded)) {
      return takeShortcut(passage, () => this.#handler(incoming, passage.client.response))
    }
    const { received } = passage.request.sender
    // An HTTP/2 request has pseudo-headers, which the handler's HTTP/1.1 one must not.
    const headers =
      incoming.httpVersionMajor === 1
        ? changedHeaders(incoming, received, request.headers)
        : freshHeaders(request.headers)
    const parts = {
      method: request.method,
      url: incoming.originalUrl === undefined ? request.target : withQueryOf(request.target, incoming.url ?? '/'),
      ...withoutRemoved(headers, incoming),
    }
    const capture = new Capture({
      connection,
      request: (socket) => newRequest(socket, parts, request.body && incoming),
      waiter,
      deadlines: services.deadlines,
      timeouts: goesPast(passage, request) ? undefined : services.timeoutsFor(rule),
    })
    const { req } = capture.response
    if (passage.inclusion) inclusions.set(req, passage.inclusion)
    const handOver = () => this.#relay(capture, request)
    const answer = answerUnlessReleased(passage, { forwarded: request, incoming: req, capture, handOver })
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
