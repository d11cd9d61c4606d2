// What the writers of replies have in common.
import type { Readable, Writable } from 'node:stream'
import type { Reply } from '../engine/reply.js'
import type { ResponseHead } from '../http/message.js'
import type { Waiter } from '../origin/origin.js'
import { Cancellation } from '../util/cancellation.js'

/** A client that waits for a reply. */
export interface Recipient extends Waiter {
  send(reply: Reply): void
}

/** Writes a response that no other middleware touches. */
export abstract class Writer implements Recipient {
  readonly gone = new Cancellation()

  abstract inform(head: ResponseHead): void

  abstract send(reply: Reply): void

  /** Sends a body on, and stops it if the client leaves. Ending the response is left to the caller. */
  protected pipe(body: Readable, destination: Writable): void {
    this.gone.onCancel(() => body.destroy())
    body.pipe(destination, { end: false })
  }
}
