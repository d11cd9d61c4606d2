import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Config } from '../config/config.js'
import type { Engine } from '../engine/engine.js'
import { type Reply, stamp } from '../engine/reply.js'
import { Cancellation, type Origin } from '../origin/origin.js'
import type { Request } from '../policy/request.js'
import type { Rule } from '../policy/rule.js'
import { readJson } from './body.js'
import { type Answer, json, problemFor, Refusal } from './problem.js'
import { purge, readPurgeMethod } from './purge.js'
import { dispatch, type Route, type Routes } from './router.js'
import { type Snapshot, summarise, takeSnapshot } from './stats.js'
import type { ReloadReport, Stats } from './types.js'

export interface AdminCore {
  readonly engine: Engine
  readonly config: Config
  originFor(rule: Rule): Origin
}

/** What one worker asks of another. It and its answer are plain JSON. */
export type Question = { kind: 'figures' }

export interface AdminOptions {
  /** Rereads the config. It rejects with a `LarderError` of code `config` for a bad one. */
  reload?: (() => Promise<ReloadReport>) | undefined
  /** Has every other worker call `Admin#answer`, and gives the answers that came. */
  askSiblings?: ((question: Question) => Promise<unknown[]>) | undefined
  /** The URL of the public listener, for a bare path given before any visitor has come. */
  publicUrl?: (() => string | undefined) | undefined
}

/** The admin API of one worker. */
export class Admin {
  readonly #core: AdminCore
  readonly #options: AdminOptions
  readonly #startedAt: number
  readonly #routes: Routes = new Map<string, Route>([
    ['/healthz', { method: 'GET', open: true, run: () => json({ status: 'ok' }) }],
    ['/stats', { method: 'GET', run: async () => json(await this.stats()) }],
    [
      '/purge',
      {
        method: 'POST',
        parameters: [],
        run: async ({ incoming }) => json(await purge(this.#core.engine, await readJson(incoming))),
      },
    ],
    ['/reload', { method: 'POST', run: async () => json(await this.#reload()) }],
  ])

  constructor(core: AdminCore, options: AdminOptions = {}) {
    this.#core = core
    this.#options = options
    this.#startedAt = core.engine.now()
  }

  /** A `node:http` handler, which may also be mounted under a prefix in Express or Connect. */
  readonly handle = (incoming: IncomingMessage, response: ServerResponse): void => {
    const gone = new Cancellation()
    response.once('close', () => gone.cancel())
    this.#settle(() => {
      const { admin } = this.#core.config
      if (!admin) throw new Refusal(404, 'The admin API is turned off.')
      return dispatch(this.#routes, { incoming, gone }, admin.token)
    })
      .then(({ status, headers, body }) => response.writeHead(status, headers).end(body))
      .catch((error: Error) => response.destroy(error))
  }

  /** Answers `PURGE` on the public listener, with `Via` and `Cache-Status` in place. Never rejects. */
  async answerPurgeMethod(request: Request): Promise<Reply> {
    const { engine, config } = this.#core
    const { status, headers, body } = await this.#settle(async () =>
      json(await purge(engine, readPurgeMethod(request, config.admin))),
    )
    const outcome = { forward: 'bypass', detail: 'local' } as const
    return stamp({ status, headers: Object.entries(headers).flat(), body, outcome })
  }

  /** This worker's answer to a sibling's question. */
  async answer(_question: Question): Promise<unknown> {
    const { engine } = this.#core
    return takeSnapshot(engine, Math.floor((engine.now() - this.#startedAt) / 1000))
  }

  async stats(): Promise<Stats> {
    const question = { kind: 'figures' } as const
    const [own, others = []] = await Promise.all([this.answer(question), this.#options.askSiblings?.(question)])
    return summarise([own, ...others] as Snapshot[])
  }

  close(): void {}

  async #reload(): Promise<ReloadReport> {
    if (!this.#options.reload)
      throw new Refusal(409, 'There is no config file to reread: the config was given in code.')
    const { restartNeeded } = await this.#options.reload()
    return { restartNeeded }
  }

  async #settle(run: () => Promise<Answer>): Promise<Answer> {
    try {
      return await run()
    } catch (error) {
      return problemFor(error, (unexpected) => this.#core.engine.events.report(unexpected))
    }
  }
}
