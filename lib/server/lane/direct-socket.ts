import { writeSync, writevSync } from 'node:fs'
import { Socket, type SocketConstructorOpts } from 'node:net'
import { pin } from '../../store/memory/pins.js'

/** Node.js does not document this. Where it is missing, there is no lane. */
interface WithHandle {
  _handle: { fd?: number } | null
}

/** What `toString` and `write` call, once they have looked up the encoding by its name. */
export interface Latin1Buffer extends Buffer {
  latin1Slice(start: number, end: number): string
  latin1Write(text: string, offset: number, length: number): number
}

/** All connections read into one buffer and write from another: each is done with it before the next has a turn. */
const input = Buffer.allocUnsafeSlow(64 * 1024) as Latin1Buffer
const output = Buffer.allocUnsafeSlow(64 * 1024) as Latin1Buffer
/** A larger body is written from where it lies. */
const LARGEST_COPIED_BODY = 8 * 1024

/** `head` and `tail` are the two halves of the head, as latin1 text. */
interface Response {
  head: string
  tail: string
  body: Buffer
}

const waiting: DirectSocket[] = []

function flushAll(): void {
  for (const direct of waiting) direct.flush()
  waiting.length = 0
}

/** A connection that is read and written with no stream, buffer or callback made for a request. */
export class DirectSocket {
  readonly socket: Socket
  readonly #fd: number
  #unsent: Response | undefined

  /** Windows has no descriptors for sockets. */
  static canAdopt(accepted: Socket): boolean {
    return ((accepted as Socket & WithHandle)._handle?.fd ?? -1) >= 0
  }

  /** Takes over a socket that was accepted paused. `onRead` must not keep `bytes`, and stops the reading with false. */
  constructor(accepted: Socket, onRead: (bytes: Latin1Buffer, length: number) => boolean) {
    const owner = accepted as Socket & WithHandle
    const handle = owner._handle
    this.#fd = handle?.fd as number
    // `onread` can be given only to a new socket. The old one stays, empty, so that its server counts the connection.
    owner._handle = null
    const onread = { buffer: input, callback: (length: number) => onRead(input, length) }
    this.socket = new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts)
    this.socket.on('end', () => this.flush())
    this.socket.once('close', () => accepted.destroy())
  }

  /** Whether all that was sent has been taken by the kernel. A closed socket may have lost its descriptor to another. */
  get isClear(): boolean {
    this.flush()
    const { socket } = this
    return socket.writableLength === 0 && socket.writable && !socket.destroyed
  }

  /**
   * Sends a response, only while `isClear`. It goes out with the others of this turn of the event loop: the code that
   * makes them stays in the processor's caches, and a peer with many connections is woken once for them all.
   */
  send(response: Response): void {
    this.#unsent = response
    if (waiting.push(this) === 1) setImmediate(flushAll)
  }

  /** Call it before anything else may write to the socket, or end it. */
  flush(): void {
    const response = this.#unsent
    if (response === undefined) return
    this.#unsent = undefined
    if (this.isClear) this.#write(response)
  }

  /** One system call. What the kernel does not take is queued on the stream. */
  #write({ head, tail, body }: Response): void {
    if (head.length + tail.length + LARGEST_COPIED_BODY > output.length) {
      this.#queue(Buffer.from(head + tail, 'latin1'), body, 0)
      return
    }
    let length = output.latin1Write(head, 0, head.length)
    length += output.latin1Write(tail, length, tail.length)
    const headLength = length
    let written = 0
    try {
      if (body.length <= LARGEST_COPIED_BODY) {
        output.set(body, length)
        written = writeSync(this.#fd, output, 0, length + body.length)
      } else {
        written = writevSync(this.#fd, [output.subarray(0, length), body])
      }
    } catch {
      // A full buffer or a broken connection: the stream knows what to do about either.
    }
    if (written < headLength + body.length) this.#queue(Buffer.from(output.subarray(0, headLength)), body, written)
  }

  #queue(head: Buffer, body: Buffer, written: number): void {
    if (written < head.length) this.socket.write(head.subarray(written))
    this.socket.write(body.subarray(Math.max(0, written - head.length)), pin(body))
  }
}
