import type { EventEmitter } from 'node:events'
import type { StoredBody } from '../entry.js'

/** A smaller body is no more than any connection may hold in its buffers. */
export const LARGE_BODY = 256 * 1024

interface Pin {
  readers: number
  /** Set once the store has let go of the buffer. */
  onUnpinned: (() => void) | undefined
}

/** By the memory itself, so that a range counts as the whole body that it keeps alive. */
const pins = new WeakMap<ArrayBufferLike, Pin>()

/** Notes that a client is being sent these bytes. For a large body, it gives the function to call, once, afterwards. */
export function pin(bytes: Buffer): (() => void) | undefined {
  const { buffer } = bytes
  if (buffer.byteLength <= LARGE_BODY) return undefined
  const held = pins.get(buffer) ?? { readers: 0, onUnpinned: undefined }
  pins.set(buffer, held)
  held.readers++
  return () => {
    if (--held.readers > 0) return
    pins.delete(buffer)
    held.onUnpinned?.()
  }
}

/** Lends the bytes until the stream closes. */
export function pinUntilClosed<Stream extends EventEmitter>(stream: Stream, bytes: Buffer): Stream {
  const unpin = pin(bytes)
  return unpin ? stream.once('close', unpin) : stream
}

/** The bodies that have left a store, but not memory, since slow clients are still being sent them. */
export class PinnedBytes {
  bytes = 0

  /** A revalidated entry passes its buffers on to its `successor`. */
  add(body: StoredBody, successor?: StoredBody): void {
    for (const name of ['identity', 'gzip', 'br'] as const) {
      const form = body[name]
      if (form === undefined || form.length <= LARGE_BODY || form === successor?.[name]) continue
      const held = pins.get(form.buffer)
      if (held === undefined || held.onUnpinned) continue
      this.bytes += form.length
      held.onUnpinned = () => {
        this.bytes -= form.length
      }
    }
  }
}
