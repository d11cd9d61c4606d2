import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Config } from '../config/config.js'
import type { EngineOptions } from '../engine/engine.js'
import { Core } from '../middleware/core.js'
import { createProxyHandler } from '../middleware/proxy.js'

export interface RunningServer {
  url: string
  core: Core
  close(): Promise<void>
}

/** Listens as the config says, and serves from a new cache. */
export async function startServer(config: Config, options: EngineOptions = {}): Promise<RunningServer> {
  const core = new Core(config, options)
  const server = createServer({ maxHeaderSize: 64 * 1024 }, createProxyHandler(core.engine, core.originFor))
  await once(server.listen(config.listen.port, config.listen.host), 'listening')
  const { address, port } = server.address() as AddressInfo
  return {
    url: `http://${address}:${port}`,
    core,
    async close() {
      server.close()
      server.closeAllConnections()
      await core.close()
    },
  }
}
