// A thread that kills the disk process after its parent has exited, even if LMDB is blocking the main thread.
import { Socket } from 'node:net'

/** The main thread gets this long to exit first, because it closes the database properly. */
const GRACE_MS = 1500

// Nothing is ever written to this pipe. The operating system closes it when the parent exits, for any reason.
new Socket({ fd: 0, writable: false })
  .on('error', () => {})
  .on('close', () => setTimeout(() => process.kill(process.pid, 'SIGKILL'), GRACE_MS))
  .resume()
