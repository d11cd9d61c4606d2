// Tracks large bodies that clients are still reading, because evicting them frees no memory.
import type { EventEmitter } from 'node:events'
import type { StoredBody } from '../entry.js'

/** A body up to this size is not pinned, because any connection may hold as much in its buffers. */
export const LARGE_BODY = 256 * 1024

interface Pin {
  readers: number
  /** Set once the store has let go of the buffer. */
  onUnpinned: (() => void) | undefined
}

/** Pins are keyed by the underlying buffer, so that a range counts as the whole body that it keeps alive. */
const pins = new WeakMap<ArrayBufferLike, Pin>()

/** Notes that a client is being sent these bytes. For a large body, it returns a function to call once, to unpin. */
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

/** Pins the bytes until the stream closes. */
export function pinUntilClosed<Stream extends EventEmitter>(stream: Stream, bytes: Buffer): Stream {
  const unpin = pin(bytes)
  return unpin ? stream.once('close', unpin) : stream
}

/** Counts the bodies that have left the store but are still in memory, because slow clients are reading them. */
export class PinnedBytes {
  bytes = 0

  /** Counts a removed body while it is pinned. Buffers that a revalidation passes to `successor` are not counted. */
  add(body: StoredBody, successor?: StoredBody): void {
    for (const name of ['identity', 'gzip', 'br'] as const) {
      const bytes = body[name]
      if (bytes === undefined || bytes.length <= LARGE_BODY || bytes === successor?.[name]) continue
      const held = pins.get(bytes.buffer)
      if (held === undefined || held.onUnpinned) continue
      this.bytes += bytes.length
      held.onUnpinned = () => {
        this.bytes -= bytes.length
      }
    }
  }
}
