// The server's tests once more, with every socket read and written through its public stream.
import { serverOptions } from '../support/scenario.js'

serverOptions.directIo = false
await import('./every-protocol.js')
