import type { Socket } from 'node:net'

/** Node.js does not document this. `onIncoming` is called at the end of each head, and tells llhttp what follows. */
interface Parser {
  onIncoming(incoming: { upgrade: boolean }, keepAlive: boolean): number
}

const PARSES_UPGRADE_BODIES = Number.parseInt(process.versions.node, 10) >= 26
const STOP_AT_HEAD = 2

/**
 * From version 26, Node.js reads the body of an upgrade request itself. It reports no broken chunk there, and loses the
 * requests that follow. This has it stop at the head, as earlier versions do. Call it once Node.js has the connection.
 */
export function stopParsingAtUpgrades(socket: Socket): void {
  const { parser } = socket as { parser?: Parser | null }
  if (!PARSES_UPGRADE_BODIES || !parser) return
  const { onIncoming } = parser
  parser.onIncoming = (incoming, keepAlive) => {
    const next = onIncoming(incoming, keepAlive)
    return incoming.upgrade ? STOP_AT_HEAD : next
  }
}
