// Creates the pino logger that the server writes to.
import { type DestinationStream, destination, type Logger, pino, stdTimeFunctions } from 'pino'
import type { Config } from '../../config/config.js'
import { readableLine } from './readable.js'

export type { DestinationStream, Logger }

/** The logger writes JSON lines to standard output, or plain text if that is a terminal. */
export function createLogger({ level }: Config['log'], output?: DestinationStream): Logger {
  const options = {
    level,
    base: { pid: process.pid },
    timestamp: stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  }
  return pino(options, output ?? standardOutput())
}

let shared: DestinationStream | undefined

function standardOutput(): DestinationStream {
  if (shared) return shared
  const { stdout } = process
  // Each line is written synchronously and whole, so workers can share the output and nothing is lost at exit.
  const lines = destination({ fd: 1, sync: true, maxLength: 1024 * 1024 })
  // If the disk is full or the pipe is closed, log lines are dropped and the server keeps running.
  lines.on('error', () => {})
  shared = stdout.isTTY ? { write: (line) => lines.write(readableLine(line, stdout.hasColors())) } : lines
  return shared
}
