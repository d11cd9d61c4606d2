export interface Address {
  host: string
  port: number
}

/** For a client that neither reconnects nor queues, and whose socket `signal` closes. */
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

/** The client asks the `configured` nodes and the `members` for the Cluster's layout, in turn from a random one. */
export function clusterOptions(configured: ReturnType<typeof clientOptions>[], members: Address[]) {
  // Nodes that the Cluster names are reached as the first one is.
  const { socket, database: _, ...shared } = configured[0] as ReturnType<typeof clientOptions>
  const { host: _host, port: _port, ...sharedSocket } = socket
  const isNew = ({ host, port }: Address) =>
    !configured.some(({ socket }) => socket.host === host && socket.port === port)
  return {
    rootNodes: [...configured, ...members.filter(isNew).map((address) => ({ socket: address }))],
    defaults: { ...shared, socket: sharedSocket },
    minimizeConnections: true,
    // Only so that it lists them: no command is marked as one that a replica may answer.
    useReplicas: true,
  }
}
