// All that one process serves: a cache, with its public and admin listeners.
import type { Server } from 'node:http'
import { Admin, type AdminOptions } from '../admin/admin.js'
import { LarderError } from '../config/error.js'
import type { EngineOptions } from '../engine/engine.js'
import { Core } from '../transport/core.js'
import { createAdminServer, drainAdminServer } from './admin-listener.js'
import { Front } from './front.js'
import { CLIENT_TIMEOUTS, type ClientTimeouts, DRAIN_MS } from './limits.js'
import { listen } from './listen.js'
import { Listener } from './listener.js'
import type { Logger } from './log/logger.js'
import { ServerLog } from './log/server-log.js'
import type { Settings } from './settings.js'

export interface InstanceOptions extends EngineOptions, Pick<AdminOptions, 'reload' | 'askSiblings'> {
  logger: Logger
  timeouts?: Partial<ClientTimeouts> | undefined
  /** If false, every socket is read and written through its stream. */
  directIo?: boolean | undefined
}

export interface Addresses {
  url: string
  adminUrl: string | undefined
}

export class Instance {
  readonly core: Core
  readonly admin: Admin
  readonly #log: ServerLog
  readonly #listener: Listener
  readonly #adminServer: Server
  #url: string | undefined
  #closing: Promise<void> | undefined

  constructor({ config, certificate }: Settings, options: InstanceOptions) {
    const { logger, timeouts, directIo = true, reload, askSiblings, ...engineOptions } = options
    this.core = new Core(config, engineOptions)
    this.admin = new Admin(this.core, { reload, askSiblings, publicUrl: () => this.#url })
    this.#log = new ServerLog(logger, this.core.engine.events, config)
    const front = new Front(this.core, {
      admin: this.admin,
      onOwnReply: (access) => this.#log.access(access),
    })
    this.#listener = new Listener(front, {
      timeouts: { ...CLIENT_TIMEOUTS, ...timeouts },
      certificate,
      directIo,
    })
    this.#adminServer = createAdminServer(this.admin.handle)
  }

  /** Starts both listeners. If either cannot listen, the instance is closed. */
  async listen(): Promise<Addresses> {
    const { config, engine } = this.core
    await Promise.all([...engine.caches.values()].map((cache) => cache.ready()))
    if (this.#closing) throw new LarderError('runtime', 'The server was closed before it could listen.')
    try {
      const url = `${config.tls ? 'https' : 'http'}://${await listen(this.#listener.server, config.listen, 'proxy')}`
      this.#url = url
      const adminAddress = config.admin && (await listen(this.#adminServer, config.admin.listen, 'admin API'))
      // A listening server can still fail, for example by running out of file descriptors.
      for (const server of [this.#listener.server, this.#adminServer]) {
        server.on('error', (error) => engine.events.report(error))
      }
      return { url, adminUrl: adminAddress ? `http://${adminAddress}` : undefined }
    } catch (error) {
      await this.close(0)
      throw error
    }
  }

  /** Takes settings that need no restart. If it rejects, nothing has changed. */
  async apply({ config, certificate }: Settings): Promise<void> {
    await this.core.configure(config)
    if (certificate) this.#listener.useCertificate(certificate)
    if (!this.#closing) this.#log.configure(config)
  }

  close(drainMs = DRAIN_MS): Promise<void> {
    this.#closing ??= this.#close(drainMs)
    return this.#closing
  }

  async #close(drainMs: number): Promise<void> {
    await Promise.all([this.#listener.drain(drainMs), drainAdminServer(this.#adminServer, drainMs)])
    this.#log.close()
    this.admin.close()
    await this.core.close()
  }
}
