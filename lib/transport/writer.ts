import type { Readable, Writable } from 'node:stream'
import type { Reply } from '../engine/reply.js'
import { Fields, mediaType } from '../http/fields.js'
import type { ResponseHead } from '../http/message.js'
import type { Waiter } from '../origin/origin.js'
import { Cancellation } from '../util/cancellation.js'

/** A client that waits for a reply. */
export interface Recipient extends Waiter {
  send(reply: Reply): void
}

/** The client at the other end of a response that Larder has to itself. */
export abstract class Writer implements Recipient {
  readonly gone = new Cancellation()
  #streamed: Reply | undefined

  /** It is being sent an event stream, whose end is not worth waiting for. */
  get endless(): boolean {
    return this.#streamed !== undefined && mediaType(new Fields(this.#streamed.headers)) === 'text/event-stream'
  }

  abstract inform(head: ResponseHead): void

  abstract send(reply: Reply): void

  /** Sends a body on, and stops it if the client leaves. Ending the response is left to the caller. */
  protected pipe(reply: Reply, body: Readable, destination: Writable): void {
    this.#streamed = reply
    this.gone.onCancel(() => body.destroy())
    body.pipe(destination, { end: false })
  }
}
