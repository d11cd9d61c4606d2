import type { Fields } from '../http/fields.js'
import type { Body, ResponseHead } from '../http/message.js'
import type { Refusal } from '../policy/storable.js'
import type { Cancellation } from '../util/cancellation.js'

/** Whoever waits for a response. */
export interface Waiter {
  /** Cancelled when they leave. */
  readonly gone: Cancellation
  /** Takes a 1xx response. */
  inform?(head: ResponseHead): void
  /** Only for one who holds a body back for `100 Continue`: sends that. */
  proceed?(): void
}

export interface OriginRequest {
  method: string
  target: string
  /** Without hop-by-hop headers. */
  headers: Fields
  body: Body | undefined
}

export interface OriginResponse extends ResponseHead {
  /** Without hop-by-hop headers. */
  headers: Fields
  /** Destroying a stream aborts the request. A stream may fail before anyone listens, without crashing. */
  body: Body
  /** Call it once the body has ended. */
  trailers?: (() => readonly string[]) | undefined
  /** What code between the cache and the client adds to this response. It counts as if the headers said it. */
  refusedAhead?: readonly Refusal[] | undefined
  /** That code has yet to have its say, so any header may turn out to be personal. */
  unvetted?: boolean | undefined
}

/** Where responses come from: a server on the network, or the next handler of an app. */
export interface Origin {
  /** False if it can be asked only once for each client request, as `next()` can. */
  readonly repeatable: boolean
  /** True if code ahead of the cache has seen the request whole, so that stripping something hides nothing. */
  readonly hasReadRequest: boolean
  /**
   * Resolves at the final response's headers, or rejects with an `OriginError`, within its own deadlines.
   * It gives up if the waiter leaves before then.
   */
  fetch(request: OriginRequest, waiter: Waiter): Promise<OriginResponse>
  /** Only for one that cannot always be asked while its client is being answered. It may never call `ask`. */
  whenFree?(ask: () => void): void
}

export class OriginError extends Error {
  override readonly name = 'OriginError'
  /** `cancelled` is no fault of the origin: the client left, or its upload broke off. */
  readonly kind: 'failed' | 'timeout' | 'cancelled'

  constructor(kind: OriginError['kind'], message: string, options?: ErrorOptions) {
    super(message, options)
    this.kind = kind
  }
}
