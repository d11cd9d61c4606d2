import type { Socket } from 'node:net'

/** libuv's own counts. Only they show a large write moving, and they also cover what TLS writes to the socket. */
interface Handle {
  bytesWritten: number
  writeQueueSize: number
}

const handleOf = (socket: Socket) => (socket as { _handle?: Handle | null })._handle

/** The TCP connections of a listener, whatever is spoken on them. It closes those whose client has stopped reading. */
export class Connections {
  /** With the bytes that the kernel had taken at the last look, if more were waiting then. */
  readonly #sockets = new Map<Socket, number | undefined>()
  readonly #watch: NodeJS.Timeout

  constructor(sendTimeout: number) {
    this.#watch = setInterval(() => this.#dropStalled(), sendTimeout).unref()
  }

  add(socket: Socket): void {
    this.#sockets.set(socket, undefined)
    socket.on('close', () => this.#sockets.delete(socket))
  }

  /** Whether any has bytes that closing it would lose. */
  get sending(): boolean {
    return [...this.#sockets.keys()].some((socket) => (handleOf(socket)?.writeQueueSize ?? 0) > 0)
  }

  destroy(): void {
    clearInterval(this.#watch)
    for (const socket of this.#sockets.keys()) socket.destroy()
  }

  #dropStalled(): void {
    for (const [socket, before] of this.#sockets) {
      const handle = handleOf(socket)
      const taken = handle?.writeQueueSize ? handle.bytesWritten - handle.writeQueueSize : undefined
      if (taken !== undefined && taken === before) socket.destroy()
      else this.#sockets.set(socket, taken)
    }
  }
}
