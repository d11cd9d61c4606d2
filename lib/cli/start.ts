import { type ConfigFlags, loadConfig } from '../config/load.js'
import { runServer } from '../server/run.js'

export async function start({ config: name, ...flags }: ConfigFlags & { config?: string }): Promise<void> {
  await runServer({ ...loadConfig({ file: name, flags }), flags })
}
