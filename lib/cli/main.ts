import { Command, CommanderError } from 'commander'
import { LarderError } from '../config/error.js'

/** Runs the command line, and resolves with its exit code. */
export async function main(args: string[]): Promise<number> {
  const program = new Command('larder').exitOverride()
  program
    .command('start', { isDefault: true })
    .option('--config <file>')
    .option('--origin <url>')
    .option('--listen <address>')
    .option('--admin <address>')
    .option('--ttl <duration>')
    .action(async (options) => (await import('./start.js')).start(options))
  try {
    await program.parseAsync(args, { from: 'user' })
    return 0
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2
    process.stderr.write(`larder: ${error instanceof Error ? error.message : error}\n`)
    return error instanceof LarderError && (error.code === 'config' || error.code === 'usage') ? 2 : 1
  }
}
