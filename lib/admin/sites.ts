// Learns under which schemes and hosts visitors come, so that `explain` and `warm` can ask as they do.
import type { Config } from '../config/config.js'
import { Fields } from '../http/fields.js'
import { canonicalHost, foldedPath, type UrlParts } from '../http/target.js'
import type { Request } from '../policy/request.js'
import type { RuleSet } from '../policy/rule-set.js'
import { ownText } from '../util/own-copy.js'

/** The parts of a cache key that depend on how a visitor reaches Larder. */
export interface Site {
  scheme: 'http' | 'https'
  host: string
  /** The `Host` and `X-Forwarded-*` lines of a trusted proxy, where they are keyed. */
  relayedWith: string[]
}

/** A site, with the number of its misses that were stored, and the number that got a status below 400. */
export interface SeenSite extends Site {
  stored: number
  answered: number
}

/** A URL as an operator gave it. A bare path has neither scheme nor host. */
export type Wanted = Partial<UrlParts> & { target: string }

const MOST_SITES = 256
/** These headers say nothing about the visitor. Others can hold a name or a token, which must not be sent again. */
const ROUTE_HEADERS = new Set(
  ['port', 'server', 'prefix', 'scheme', 'ssl', 'protocol'].map((name) => `x-forwarded-${name}`),
)

/** Counts the sites that misses come through. */
export class Sites {
  readonly #seen = new Map<string, SeenSite>()
  /** Most misses are for the same site as the one before. */
  #latest: SeenSite | undefined

  note(request: Request, stored: boolean): void {
    const site = this.#siteOf(request)
    if (site === undefined) return
    site.answered++
    if (stored) site.stored++
  }

  #siteOf({ scheme, host, headers }: Request): SeenSite | undefined {
    const { hop, received } = headers
    const latest = this.#latest
    if (hop.route === '' && latest?.host === host && latest.scheme === scheme && latest.relayedWith.length === 0)
      return latest
    const relayedWith =
      hop.route === ''
        ? []
        : ['Host', received.get('host') ?? '', ...new Fields(hop.extraForwarded).only(ROUTE_HEADERS).lines]
    const name = `${scheme} ${host} ${relayedWith}`
    if (name.length > 1024) return undefined
    let site = this.#seen.get(name)
    if (site === undefined) {
      while (this.#seen.size >= MOST_SITES) this.#forgetRareOnes()
      site = { scheme, host: ownText(host), relayedWith: relayedWith.map(ownText), stored: 0, answered: 0 }
      this.#seen.set(ownText(name), site)
    }
    this.#latest = site
    return site
  }

  all(): SeenSite[] {
    return [...this.#seen.values()]
  }

  #forgetRareOnes(): void {
    for (const [name, site] of this.#seen) {
      site.stored = Math.floor(site.stored / 2)
      site.answered = Math.floor(site.answered / 2)
      if (site.answered === 0) this.#seen.delete(name)
    }
  }
}

/** Sums the sites of all workers, the busiest first. Stored misses count first, as health checks make many others. */
export function rankSites(seen: readonly SeenSite[]): Site[] {
  const totals = new Map<string, SeenSite>()
  for (const site of seen) {
    const name = `${site.scheme} ${site.host} ${site.relayedWith}`
    const { stored = 0, answered = 0 } = totals.get(name) ?? {}
    totals.set(name, { ...site, stored: stored + site.stored, answered: answered + site.answered })
  }
  return [...totals.values()].sort((a, b) => b.stored - a.stored || b.answered - a.answered)
}

export interface SiteContext {
  config: Config
  rules: RuleSet
  /** The busiest first. */
  sites: readonly Site[]
  /** The scheme and host of this process's own listener. */
  listener: Pick<Site, 'scheme' | 'host'>
}

/** The site through which visitors would ask for a URL. `guessed` is true if none has been seen yet. */
export function chooseSite(wanted: Wanted, around: SiteContext): { site: Site; guessed: boolean } {
  const { config, rules, sites, listener } = around
  const host = wanted.host === undefined ? undefined : canonicalHost(wanted.host)
  const onHost = sites.filter((site) => canonicalHost(site.host) === host)
  if (wanted.host === undefined || (onHost.length === 0 && isOriginHost(wanted.host, config))) {
    const [busiest] = sites
    if (busiest) return { site: busiest, guessed: false }
    const site = { scheme: listener.scheme, host: hostOfRule(wanted.target, rules) ?? listener.host, relayedWith: [] }
    return { site, guessed: true }
  }
  // Only a trusted proxy can state a scheme. Behind any other, visitors on https are keyed by the listener's.
  const stated = config.trustedProxies.length > 0 ? wanted.scheme : undefined
  const seen = onHost.find(({ scheme }) => scheme === wanted.scheme) ?? (stated ? undefined : onHost[0])
  return { site: seen ?? { scheme: stated ?? listener.scheme, host: wanted.host, relayedWith: [] }, guessed: false }
}

/** True for the origin's own address. A backend often writes that into its sitemap, but no visitor uses it. */
function isOriginHost(host: string, { origin }: Config): boolean {
  return origin?.urls.some((url) => new URL(url).host === host) ?? false
}

function hostOfRule(target: string, { rules }: RuleSet): string | undefined {
  const path = foldedPath(target)
  return rules.find((rule) => rule.matchesPath(path))?.settings.host?.find((host) => !host.includes('*'))
}
