// Defines what the list parser and the sitemap parser share: where they send URLs, and what counts as a URL.

/** Receives the items of a list or a sitemap as they are parsed. Any method may throw to stop the parser at a limit. */
export interface UrlSink {
  addUrl(url: string, line: number): void
  addSitemap(url: string, line: number): void
  skip(line: number, why: string): void
}

/** Matches a full URL, a path, or a host and path as a browser's address bar shows them. */
const LIKE_A_URL = /^(?:https?:\/\/|\/|(?:localhost|\d+(?:\.\d+){3}|(?:[\p{L}\d-]+\.)+\p{L}[\p{L}\d-]*)(?::\d+)?\/)/iu

export const looksLikeUrl = (text: string): boolean => LIKE_A_URL.test(text.slice(0, 300))
