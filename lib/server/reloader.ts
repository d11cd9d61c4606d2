// Reloads the config of a running server.
import type { Config } from '../config/config.js'
import { LarderError } from '../config/error.js'
import type { Logger } from './log/logger.js'
import { type Reloaded, readSettings, reconcile, type Settings } from './settings.js'

export interface ReloaderOptions {
  /** Gives the config as it now stands, or throws. */
  reread(): Config
  /** Applies the new settings. If it rejects, nothing has changed. */
  apply(settings: Settings): Promise<void>
  running(): Config
  logger: Logger
}

/** Gives a function that reloads, one call at a time, and logs how that went. */
export function createReloader({ reread, apply, running, logger }: ReloaderOptions): () => Promise<Reloaded> {
  let last: Promise<unknown> = Promise.resolve()
  let waiting: Promise<Reloaded> | undefined

  async function reload(): Promise<Reloaded> {
    waiting = undefined
    try {
      const { config, restartNeeded } = reconcile(running(), reread())
      await apply(readSettings(config))
      if (restartNeeded.length === 0) logger.info('Reloaded the config')
      else logger.warn({ restartNeeded }, `Reloaded the config, but these need a restart: ${restartNeeded.join(', ')}`)
      return { restartNeeded }
    } catch (error) {
      const fields = error instanceof LarderError ? {} : { stack: (error as Error).stack }
      logger.error(fields, `The reload failed, and nothing has changed. ${(error as Error).message}`)
      throw error
    }
  }

  return () => {
    // Callers share a reload that has not read the file yet.
    waiting ??= last.then(reload, reload)
    last = waiting
    return waiting
  }
}
