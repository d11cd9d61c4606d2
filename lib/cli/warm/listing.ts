/** Takes what a list or a sitemap holds, as it is read. Any of these may throw, to stop the reading at a limit. */
export interface Listing {
  addUrl(url: string, line: number): void
  addSitemap(url: string, line: number): void
  skip(line: number, why: string): void
}

/** A full URL, a path, or a host and path as a browser's address bar shows them. */
const LIKE_A_URL = /^(?:https?:\/\/|\/|(?:localhost|\d+(?:\.\d+){3}|(?:[\p{L}\d-]+\.)+\p{L}[\p{L}\d-]*)(?::\d+)?\/)/iu

export const looksLikeUrl = (text: string): boolean => LIKE_A_URL.test(text.slice(0, 300))
