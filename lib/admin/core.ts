import type { Config } from '../config/config.js'
import type { Engine } from '../engine/engine.js'
import type { Origin } from '../origin/origin.js'
import type { Rule } from '../policy/rule.js'

/** What the admin API works on. `config` is read anew for each request, so that a reload counts at once. */
export interface AdminCore {
  readonly engine: Engine
  readonly config: Config
  originFor(rule: Rule): Origin
}

/** Middleware has none: there, only a visitor's request can reach the app. */
export function networkOrigin(core: AdminCore, rule: Rule): Origin | undefined {
  const isConfigured = rule.scope === '' && (rule.settings.origin ?? core.config.origin) !== undefined
  return isConfigured ? core.originFor(rule) : undefined
}
