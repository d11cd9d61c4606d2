// Turns Redis URLs into options for the Redis client, for a single server or a Cluster.

export interface NodeAddress {
  host: string
  port: number
}

/** Returns options for a client that neither reconnects nor queues commands. `signal` closes its socket. */
export function clientOptions(address: string, signal: AbortSignal) {
  const url = new URL(address)
  const host = url.hostname.replace(/^\[|\]$/g, '')
  const socket = { host, port: Number(url.port || 6379), signal, reconnectStrategy: false as const }
  const isName = /^[^:]*[a-z][^:]*$/i.test(host)
  return {
    socket:
      url.protocol === 'rediss:' ? { ...socket, tls: true as const, servername: isName ? host : undefined } : socket,
    username: decodeURIComponent(url.username) || undefined,
    password: decodeURIComponent(url.password) || undefined,
    database: Number(url.pathname.slice(1)) || undefined,
    disableOfflineQueue: true,
  }
}

/**
 * Returns options for a Cluster client. It asks the `configured` nodes and the `members` for the topology, one after
 * another, starting from a random one.
 */
export function clusterOptions(configured: ReturnType<typeof clientOptions>[], members: NodeAddress[]) {
  // The nodes that the client discovers get the TLS settings and credentials of the first configured node.
  const { socket, database: _, ...shared } = configured[0] as ReturnType<typeof clientOptions>
  const { host: _host, port: _port, ...sharedSocket } = socket
  const isNew = ({ host, port }: NodeAddress) =>
    !configured.some(({ socket }) => socket.host === host && socket.port === port)
  return {
    rootNodes: [...configured, ...members.filter(isNew).map((address) => ({ socket: address }))],
    defaults: { ...shared, socket: sharedSocket },
    minimizeConnections: true,
    // This only makes the client list the replicas. No command is marked read-only, so none is sent to a replica.
    useReplicas: true,
  }
}
