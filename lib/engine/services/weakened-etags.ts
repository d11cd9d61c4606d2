// Remembers which ETags Larder has made weak, so that it can restore them in `If-Match`.
import { isWeak, opaqueEtag, parseEtagList } from '../../http/etag.js'
import { canonicalHost, foldedPath } from '../../http/target.js'
import type { Request } from '../../policy/request.js'
import type { Entry } from '../../store/entry.js'
import { RecentMap } from '../../util/recent-map.js'

const MEMORY = 4 * 1024 * 1024

/** True if the entry has a strong ETag that is sent as a weak one with some coding. */
export function weakensEtag({ body }: Entry): boolean {
  return body.gzip !== undefined && !isWeak(body.etag)
}

const nameOf = (request: Request, etag: string) =>
  `${canonicalHost(request.host)} ${foldedPath(request.target)} ${etag}`

/**
 * The origin's strong ETags that clients got as weak ones. A client may send one back in `If-Match`, where a weak ETag
 * matches nothing. They are kept after their entries have gone. ETags that the origin made weak are not kept.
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
