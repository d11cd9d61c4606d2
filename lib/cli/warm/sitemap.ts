import sax from 'sax'
import { LarderError } from '../../config/error.js'
import type { Listing } from './listing.js'

const ROOTS = ['urlset', 'sitemapindex']
const DEEPEST_NESTING = 32

/** Reads a sitemap or a sitemap index (sitemaps.org). Entities that the file declares are never expanded. */
export function readSitemap(xml: string, listing: Listing): void {
  const parser = sax.parser(true)
  const open: string[] = []
  let hasRoot = false
  let location = ''
  // The `loc` of an image or a video lies deeper, and is not a page.
  const isInLocation = () => open.length === 3 && open[2] === 'loc'

  parser.onopentag = ({ name }) => {
    const localName = name.slice(name.indexOf(':') + 1)
    if (open.length === 0 && !ROOTS.includes(localName)) {
      throw new LarderError('usage', `this is XML that starts with <${name.slice(0, 40)}>, not a sitemap`)
    }
    if (open.push(localName) > DEEPEST_NESTING) throw new LarderError('usage', 'this is nested too deep for a sitemap')
    hasRoot = true
    location = ''
  }
  parser.ontext = parser.oncdata = (text) => {
    if (isInLocation()) location += text
  }
  parser.onclosetag = () => {
    if (isInLocation() && open[1] === 'url') listing.addUrl(location.trim(), parser.line + 1)
    if (isInLocation() && open[1] === 'sitemap') listing.addSitemap(location.trim(), parser.line + 1)
    open.pop()
  }
  parser.onerror = ({ message }) => {
    const [problem = ''] = message.split('\n')
    const advice = /entity/i.test(problem) ? '. In XML, & is written &amp;' : ''
    throw new LarderError('usage', `line ${parser.line + 1} is not valid XML: ${problem.replace(/\.$/, '')}${advice}`)
  }
  parser.write(xml).close()
  if (!hasRoot) throw new LarderError('usage', 'this is not a sitemap or a list of URLs')
}
