// Logs advice when a rule with a `ttl` keeps missing, or when visitors are redirected in a loop.
import { adviceFor } from '../../admin/explain/advice.js'
import { safeCookieNames } from '../../http/cookie.js'
import { credentialNames } from '../../policy/plan.js'
import { type Outcome, REASON_INFO, type Reason } from '../../policy/reasons.js'
import type { Request } from '../../policy/request.js'
import type { Rule } from '../../policy/rule.js'
import { loggablePath } from './access.js'
import type { Logger } from './logger.js'

export interface Miss {
  request: Request
  rule: Rule
  outcome: Outcome
  status?: number
}

const MISSES_BEFORE_ADVICE = 5
const MAX_COOKIES_NAMED = 10

/** Logs the cause and the remedy once for each rule and reason, until the next reload. */
export class AdviceLog {
  readonly #logger: Logger
  readonly #misses = new WeakMap<Rule, Map<Reason, number>>()
  #loggedLoop = false

  constructor(logger: Logger) {
    this.#logger = logger
  }

  note(miss: Miss): void {
    const { rule, outcome } = miss
    const reason = outcome.detail
    if (reason === undefined) return
    if (reason === 'redirect-loop' && !this.#loggedLoop) {
      this.#loggedLoop = true
      this.#advise('Visitors are being redirected in a loop.', reason, miss)
    }
    if (rule.settings.ttl === undefined || !REASON_INFO[reason].logsAdvice) return
    // This miss is intended: the rule lists that cookie in `cookies.bypass`.
    if (reason === 'cookie' && rule.cookies) return
    const counts = this.#misses.get(rule) ?? new Map<Reason, number>()
    const count = (counts.get(reason) ?? 0) + 1
    this.#misses.set(rule, counts.set(reason, count))
    if (count === MISSES_BEFORE_ADVICE)
      this.#advise(`The rule "${rule.name}" has a ttl, but keeps missing.`, reason, miss)
  }

  #advise(opening: string, reason: Reason, { request, rule, status }: Miss): void {
    const { received, hop } = request.headers
    const { cause, remedy, setting, warning } = adviceFor(reason, rule, {
      status,
      cookies: safeCookieNames(received.get('cookie')).slice(0, MAX_COOKIES_NAMED),
      credentials: credentialNames(request, rule),
    })
    const sentences = [opening, cause, remedy, setting && `Setting: ${setting}.`, warning]
    const peer = reason === 'redirect-loop' ? hop.chain.at(-1) : undefined
    const fields = { rule: rule.name, reason, path: loggablePath(request.target), peer }
    this.#logger.warn(fields, sentences.filter(Boolean).join(' '))
  }
}
