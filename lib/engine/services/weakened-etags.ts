import { isWeak, opaqueEtag, parseEtagList } from '../../http/etag.js'
import { canonicalHost, foldedPath } from '../../http/target.js'
import type { Request } from '../../policy/request.js'
import type { Entry } from '../../store/entry.js'
import { RecentMap } from '../../util/recent-map.js'

const MEMORY = 4 * 1024 * 1024

/** Whether some form of the entry goes out with the origin's strong tag made weak. */
export function weakensEtag({ body }: Entry): boolean {
  return body.gzip !== undefined && !isWeak(body.etag)
}

const nameOf = (request: Request, etag: string) =>
  `${canonicalHost(request.host)} ${foldedPath(request.target)} ${etag}`

/**
 * Strong tags of the origin that clients got as weak ones, and may send back in `If-Match`, where a weak tag
 * matches nothing. They outlast their entries. A tag that the origin itself made weak is not among them.
 */
export class WeakenedEtags {
  readonly #etags = new RecentMap<true>(MEMORY)

  note(request: Request, strongEtag: string): void {
    this.#etags.set(nameOf(request, strongEtag), true)
  }

  /** `stored` are the entries now held for the request's URL. */
  restore(ifMatch: string, request: Request, stored: readonly Entry[]): string {
    const wasWeakened = (strong: string) =>
      this.#etags.get(nameOf(request, strong)) ||
      stored.some((entry) => weakensEtag(entry) && entry.body.etag === strong)
    const etags = parseEtagList(ifMatch)
    const restored = etags.map((etag) => (isWeak(etag) && wasWeakened(opaqueEtag(etag)) ? opaqueEtag(etag) : etag))
    return restored.every((etag, at) => etag === etags[at]) ? ifMatch : restored.join(', ')
  }
}
