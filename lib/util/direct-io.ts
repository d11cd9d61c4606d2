// Reads and writes a socket without a buffer or a callback for each message.
//
// This is the only file that uses undocumented parts of `net` and `tls`. Each is checked before it is used, and where
// one is missing the socket's public stream does the same job.

import { writeSync, writevSync } from 'node:fs'
import { Socket } from 'node:net'
import { writeLatin1 } from './latin1.js'
import { MessageTemplate } from './message-template.js'

interface Handle {
  /** Negative on Windows. */
  fd?: number
  useUserBuffer?(buffer: Buffer): void
  getpeername?(into: object): number
  bytesWritten?: number
  writeQueueSize?: number
}

const handleOf = (socket: Socket) => (socket as { _handle?: Handle | null })._handle

/** How many bytes the kernel has taken, or `undefined` if none are waiting. Only libuv counts a partial write. */
export function sendProgress(socket: Socket): number | undefined {
  const { bytesWritten = socket.bytesWritten, writeQueueSize = socket.writableLength } = handleOf(socket) ?? {}
  return writeQueueSize > 0 ? bytesWritten - writeQueueSize : undefined
}

/** Destroys a socket that is no longer being read, if its peer has reset it. No event tells of that. */
export function destroyIfReset(socket: Socket): void {
  const handle = handleOf(socket)
  // An empty write fails after a reset, but TLS hides that failure. Asking for the peer's address fails either way.
  if (handle?.getpeername === undefined) socket.write('')
  else if (handle.getpeername({}) !== 0) socket.destroy()
}

/** The `onread` option of `net.connect` sets these two. An accepted socket has them too, but no such option. */
const socketKeys = Object.getOwnPropertySymbols(new Socket())
const READ_BUFFER = socketKeys.find(({ description }) => description === 'kBuffer')
const READ_CALLBACK = socketKeys.find(({ description }) => description === 'kBufferCb')

/** All sockets read into one buffer and write from another. Each socket finishes with it before the next uses it. */
const input = Buffer.allocUnsafeSlow(64 * 1024)
const output = Buffer.allocUnsafeSlow(64 * 1024)
/** A larger body is written from its own buffer, without a copy. */
const LARGEST_COPIED_BODY = 16 * 1024

/**
 * Has `onRead` called in place of the socket's stream, and returns false if that cannot be done. `bytes` are valid only
 * during the call. If `onRead` returns false, the reading stops until the socket is resumed or read from.
 */
export function readDirectly(socket: Socket, onRead: (length: number, bytes: Buffer) => boolean): boolean {
  const handle = handleOf(socket)
  if (READ_BUFFER === undefined || READ_CALLBACK === undefined || handle?.useUserBuffer === undefined) return false
  Reflect.set(socket, READ_BUFFER, input)
  Reflect.set(socket, READ_CALLBACK, onRead)
  handle.useUserBuffer(input)
  return true
}

/** Writes latin1 text to a plain socket if nothing is queued on it, and returns how many bytes the kernel took. */
export function writeDirectly(socket: Socket, text: string): number {
  const fd = handleOf(socket)?.fd ?? -1
  const isClear = socket.writable && socket.writableLength === 0 && socket.writableCorked === 0
  if (!isClear || fd < 0 || text.length > output.length || 'encrypted' in socket) return 0
  return tryWrite(fd, output, writeLatin1(output, 0, text))
}

function tryWrite(fd: number, bytes: Buffer, length: number): number {
  try {
    return writeSync(fd, bytes, 0, length)
  } catch {
    // The kernel's buffer is full, or the connection is broken. The socket's stream deals with both.
    return 0
  }
}

const unflushed: MessageWriter[] = []

function flushAll(): void {
  // In a tight loop, the waits for memory overlap. Between system calls, each would be paid in full.
  for (const writer of unflushed) writer.prefetch()
  for (const writer of unflushed) writer.flush()
  unflushed.length = 0
}

/** Writes each message, a latin1 head in two parts and a body, with one system call. */
export class MessageWriter {
  /** Nothing reads this. See `MessageTemplate#prefetch`. */
  prefetched = 0
  readonly #socket: Socket
  /** True under TLS, which has encrypted or copied the bytes of a write by the time that the call returns. */
  readonly #takesBytesAtOnce: boolean
  /** -1 if the bytes must go through the stream, as they must under TLS. */
  readonly #fd: number
  #head = ''
  #tail = ''
  #body: Buffer | MessageTemplate | undefined

  constructor(socket: Socket, direct: boolean) {
    this.#socket = socket
    this.#takesBytesAtOnce = direct && 'encrypted' in socket
    this.#fd = direct && !('encrypted' in socket) ? (handleOf(socket)?.fd ?? -1) : -1
  }

  /**
   * A small message goes out with the others at the end of this turn of the event loop. The code that makes them then
   * stays in the processor's caches, and a peer with many connections is woken once for them all.
   * `done` is called when the body is no longer needed.
   */
  send(head: string, tail: string, body: Buffer, done?: () => void): void {
    this.flush()
    if (
      done !== undefined ||
      body.length > LARGEST_COPIED_BODY ||
      head.length + tail.length + body.length > output.length
    ) {
      this.#writeLarge(Buffer.from(head + tail, 'latin1'), body, done)
      return
    }
    this.#defer(head, tail, body)
  }

  /** The same for a small message that is a template with `head` and `tail` in its gap. */
  sendTemplate(head: string, tail: string, template: MessageTemplate): void {
    this.flush()
    this.#defer(head, tail, template)
  }

  prefetch(): void {
    if (this.#body instanceof MessageTemplate) this.prefetched = this.#body.prefetch()
  }

  /** Call it before anything else writes to the socket, or ends it. */
  flush(): void {
    const body = this.#body
    if (body === undefined) return
    const head = this.#head
    this.#head = ''
    this.#body = undefined
    // The descriptor of a closed socket may belong to another socket by now.
    if (!this.#socket.writable) return
    if (body instanceof MessageTemplate) {
      const message = body.fill(head, this.#tail)
      this.#write(message, message.length)
    } else {
      const headLength = writeLatin1(output, writeLatin1(output, 0, head), this.#tail)
      if (body.length > 0) output.set(body, headLength)
      this.#write(output, headLength + body.length)
    }
  }

  #defer(head: string, tail: string, body: Buffer | MessageTemplate): void {
    this.#head = head
    this.#tail = tail
    this.#body = body
    if (unflushed.push(this) === 1) setImmediate(flushAll)
  }

  /** `bytes` will be overwritten, so a stream that may keep them gets a copy. */
  #write(bytes: Buffer, length: number): void {
    const socket = this.#socket
    const isClear = socket.writableLength === 0 && socket.writableCorked === 0
    const written = isClear && this.#fd >= 0 ? tryWrite(this.#fd, bytes, length) : 0
    if (written === length) return
    const rest = written === 0 && length === bytes.length ? bytes : bytes.subarray(written, length)
    socket.write(isClear && this.#takesBytesAtOnce ? rest : Buffer.from(rest))
  }

  #writeLarge(head: Buffer, body: Buffer, done: (() => void) | undefined): void {
    const socket = this.#socket
    let written = 0
    try {
      if (socket.writable && socket.writableLength === 0 && this.#fd >= 0) written = writevSync(this.#fd, [head, body])
    } catch {
      // The socket's stream deals with a full buffer and a broken connection.
    }
    if (written === head.length + body.length || !socket.writable) {
      done?.()
      return
    }
    socket.cork()
    if (written < head.length) socket.write(head.subarray(written))
    socket.write(body.subarray(Math.max(0, written - head.length)), done)
    socket.uncork()
  }
}
