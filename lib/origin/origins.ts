import type { Config, OriginConfig, RuleConfig } from '../config/config.js'
import { NetworkOrigin } from './network-origin.js'

/** The network origins of a config. Rules that name the same origin share its connections. */
export class Origins {
  #bySettings = new Map<string, NetworkOrigin>()
  readonly #byConfig = new WeakMap<OriginConfig, NetworkOrigin>()
  readonly #retiring = new Set<NetworkOrigin>()
  #shared: OriginConfig | undefined

  /** Opens the config's origins, and lets those that it no longer names finish their requests. Throws before changing anything. */
  configure(config: Config): void {
    const next = new Map<string, NetworkOrigin>()
    for (const { origin } of [config, config.defaults, ...config.rules]) {
      if (origin === undefined) continue
      const settings = JSON.stringify(origin)
      if (!next.has(settings)) next.set(settings, this.#bySettings.get(settings) ?? new NetworkOrigin(origin))
      this.#byConfig.set(origin, next.get(settings) as NetworkOrigin)
    }
    for (const [settings, origin] of this.#bySettings) {
      if (next.has(settings)) continue
      this.#retiring.add(origin)
      void origin.close().then(() => this.#retiring.delete(origin))
    }
    this.#bySettings = next
    this.#shared = config.origin
  }

  /** `undefined` only where the library is used with no origin. */
  for(rule: RuleConfig): NetworkOrigin | undefined {
    const config = rule.origin ?? this.#shared
    return config && this.#byConfig.get(config)
  }

  async destroy(): Promise<void> {
    await Promise.all([...this.#bySettings.values(), ...this.#retiring].map((origin) => origin.destroy()))
  }
}
