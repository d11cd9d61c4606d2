import { isWeak, opaqueTag, parseTagList } from '../http/etag.js'
import { canonicalHost, foldedPath } from '../http/target.js'
import type { Request } from '../policy/request.js'
import type { Entry } from '../store/entry.js'
import { RecentMap } from '../store/recent-map.js'

const MEMORY = 4 * 1024 * 1024

/** Whether some form of the entry goes out with the origin's strong tag made weak. */
export function weakensTag({ body }: Entry): boolean {
  return body.gzip !== undefined && !isWeak(body.etag)
}

const nameOf = (request: Request, tag: string) => `${canonicalHost(request.host)} ${foldedPath(request.target)} ${tag}`

/**
 * Strong tags of the origin that clients got as weak ones, and may send back in `If-Match`, where a weak tag
 * matches nothing. They outlast their entries. A tag that the origin itself made weak is not among them.
 */
export class WeakenedTags {
  readonly #tags = new RecentMap<true>(MEMORY)

  note(request: Request, strongTag: string): void {
    this.#tags.set(nameOf(request, strongTag), true)
  }

  /** `stored` are the entries now held for the request's URL. */
  restore(ifMatch: string, request: Request, stored: readonly Entry[]): string {
    const wasWeakened = (strong: string) =>
      this.#tags.get(nameOf(request, strong)) || stored.some((entry) => weakensTag(entry) && entry.body.etag === strong)
    const tags = parseTagList(ifMatch)
    const restored = tags.map((tag) => (isWeak(tag) && wasWeakened(opaqueTag(tag)) ? opaqueTag(tag) : tag))
    return restored.every((tag, at) => tag === tags[at]) ? ifMatch : restored.join(', ')
  }
}
