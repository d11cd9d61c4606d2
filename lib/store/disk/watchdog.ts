// A thread of the disk process. It ends that process after its parent, even while LMDB has the main thread blocked.
import { Socket } from 'node:net'

/** The main thread gets the first chance, since it closes the database. */
const GRACE_MS = 1500

// Nothing is ever written to this pipe. The system closes it when the parent ends, however that happens.
new Socket({ fd: 0, writable: false })
  .on('error', () => {})
  .on('close', () => setTimeout(() => process.kill(process.pid, 'SIGKILL'), GRACE_MS))
  .resume()
