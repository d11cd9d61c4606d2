// The entry point of the admin API. It handles admin requests, `PURGE`, and questions from other workers.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Reply, stamp } from '../engine/reply.js'
import type { Request } from '../policy/request.js'
import { Cancellation } from '../util/cancellation.js'
import { type AdminResponse, HttpError, json, problemFor } from './api/problem.js'
import { dispatch, type Routes } from './api/router.js'
import type { AdminCore } from './core.js'
import { purge, readPurgeMethod } from './purge/purge.js'
import { createRoutes, gatherStats, type ServerHooks } from './routes.js'
import type { Stats } from './types.js'
import { AdminWorker, type AskSiblings, type Question } from './worker.js'

export type { AdminCore, Question }

export interface AdminOptions extends ServerHooks {
  /** Calls `Admin#answer` in every other worker, and returns the answers that arrived. */
  askSiblings?: AskSiblings | undefined
}

/** The admin API of one worker. */
export class Admin {
  readonly #core: AdminCore
  readonly #hooks: ServerHooks
  readonly #worker: AdminWorker
  readonly #routes: Routes

  constructor(core: AdminCore, options: AdminOptions = {}) {
    this.#core = core
    this.#hooks = options
    this.#worker = new AdminWorker(core, options.askSiblings)
    this.#routes = createRoutes(this.#worker, options)
  }

  /** A `node:http` handler, which may also be mounted under a prefix in Express or Connect. */
  readonly handle = (incoming: IncomingMessage, response: ServerResponse): void => {
    const gone = new Cancellation()
    response.once('close', () => {
      if (!response.writableFinished) gone.cancel()
    })
    this.#settle(() => {
      const { admin } = this.#core.config
      if (!admin) throw new HttpError(404, 'The admin API is turned off.')
      return dispatch(this.#routes, { incoming, gone }, admin.token)
    })
      .then(({ status, headers, body }) => response.writeHead(status, headers).end(body))
      .catch((error: Error) => response.destroy(error))
  }

  /** Handles `PURGE` on the public listener. The reply includes `Via` and `Cache-Status`. Never rejects. */
  async answerPurgeMethod(request: Request): Promise<Reply> {
    const { engine, config } = this.#core
    const { status, headers, body } = await this.#settle(async () =>
      json(await purge(engine, readPurgeMethod(request, config.admin))),
    )
    const outcome = { forward: 'bypass', detail: 'local' } as const
    return stamp({ status, headers: Object.entries(headers).flat(), body, outcome })
  }

  /** This worker's answer to a sibling's question. */
  answer(question: Question): Promise<unknown> {
    return this.#worker.answer(question)
  }

  stats(): Promise<Stats> {
    return gatherStats(this.#worker, this.#hooks)
  }

  close(): void {
    this.#worker.history.close()
  }

  async #settle(run: () => Promise<AdminResponse>): Promise<AdminResponse> {
    try {
      return await run()
    } catch (error) {
      return problemFor(error, (unexpected) => this.#core.engine.events.report(unexpected))
    }
  }
}
