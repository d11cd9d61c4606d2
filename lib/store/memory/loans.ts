import type { EventEmitter } from 'node:events'
import type { StoredBody } from '../entry.js'

/** A smaller body is no more than any connection may hold in its buffers. */
export const LARGE_BODY = 256 * 1024

interface Loan {
  borrowers: number
  /** Set once the store has let go of the buffer. */
  onReturn: (() => void) | undefined
}

/** By the memory itself, so that a range counts as the whole body that it keeps alive. */
const loans = new WeakMap<ArrayBufferLike, Loan>()

/** Notes that a client is being sent these bytes. For a large body, it gives the function to call, once, afterwards. */
export function lend(bytes: Buffer): (() => void) | undefined {
  const { buffer } = bytes
  if (buffer.byteLength <= LARGE_BODY) return undefined
  const loan = loans.get(buffer) ?? { borrowers: 0, onReturn: undefined }
  loans.set(buffer, loan)
  loan.borrowers++
  return () => {
    if (--loan.borrowers > 0) return
    loans.delete(buffer)
    loan.onReturn?.()
  }
}

/** Lends the bytes until the stream closes. */
export function lendTo<Stream extends EventEmitter>(stream: Stream, bytes: Buffer): Stream {
  const giveBack = lend(bytes)
  return giveBack ? stream.once('close', giveBack) : stream
}

/** The bodies that have left a store, but not memory, since slow clients are still being sent them. */
export class Lingering {
  bytes = 0

  /** A revalidated entry passes its buffers on to its `successor`. */
  add(body: StoredBody, successor?: StoredBody): void {
    for (const name of ['identity', 'gzip', 'br'] as const) {
      const form = body[name]
      if (form === undefined || form.length <= LARGE_BODY || form === successor?.[name]) continue
      const loan = loans.get(form.buffer)
      if (loan === undefined || loan.onReturn) continue
      this.bytes += form.length
      loan.onReturn = () => {
        this.bytes -= form.length
      }
    }
  }
}
