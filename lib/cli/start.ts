import { type ConfigFlags, loadConfig } from '../config/load.js'
import { startServer } from '../server/start.js'

export async function start({ config: name, ...flags }: ConfigFlags & { config?: string }): Promise<void> {
  const { config } = loadConfig({ file: name, flags })
  const server = await startServer(config)
  process.stdout.write(`${JSON.stringify({ url: server.url })}\n`)
  await new Promise((resolve) => process.once('SIGTERM', resolve).once('SIGINT', resolve))
  await server.close()
}
