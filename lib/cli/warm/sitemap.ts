// Parses XML sitemaps and sitemap indexes with bounded memory.
import sax from 'sax'
import { LarderError } from '../../config/error.js'
import type { UrlSink } from './url-sink.js'

const ROOTS = ['urlset', 'sitemapindex']
const MAX_NESTING = 32
/**
 * sax uses about 40 bytes for each character of a name, attribute or comment, and checks their length only between
 * writes. So the XML is written in chunks.
 */
const CHUNK = 64 * 1024
const MAX_MARKUP_LENGTH = 1024 * 1024

// The default limit of sax, 64KB, would refuse a sitemap in which a few hundred pages are commented out.
Object.assign(sax, { MAX_BUFFER_LENGTH: MAX_MARKUP_LENGTH })

/** Reads a sitemap or a sitemap index (sitemaps.org). Entities that the file declares are never expanded. */
export function readSitemap(xml: string, sink: UrlSink): void {
  const parser = sax.parser(true)
  const open: string[] = []
  let hasRoot = false
  let location = ''
  // The `loc` of an image or a video is nested deeper, and is not a page.
  const isInLocation = () => open.length === 3 && open[2] === 'loc'

  parser.onopentag = ({ name }) => {
    const localName = name.slice(name.indexOf(':') + 1)
    if (open.length === 0 && !ROOTS.includes(localName)) {
      throw new LarderError('usage', `this is XML that starts with <${name.slice(0, 40)}>, not a sitemap`)
    }
    if (open.push(localName) > MAX_NESTING) throw new LarderError('usage', 'this is nested too deep for a sitemap')
    hasRoot = true
    location = ''
  }
  // Larder needs no attributes, and sax would keep them all in memory until their element ends.
  parser.onattribute = ({ name }) => delete parser.tag.attributes[name]
  parser.ontext = parser.oncdata = (text) => {
    // A location that is truncated here is still far over the URL limit, so it is skipped later.
    if (isInLocation() && location.length < CHUNK) location += location === '' ? text.trimStart() : text
  }
  parser.onclosetag = () => {
    if (isInLocation() && open[1] === 'url') sink.addUrl(location.trim(), parser.line + 1)
    if (isInLocation() && open[1] === 'sitemap') sink.addSitemap(location.trim(), parser.line + 1)
    open.pop()
  }
  parser.onerror = ({ message }) => {
    const [problem = ''] = message.split('\n')
    if (problem.startsWith('Max buffer length')) {
      const limit = 'the limit for one name, attribute or comment is 1MB'
      throw new LarderError('usage', `${limit}, and the one at line ${parser.line + 1} is longer`)
    }
    const advice = /entity/i.test(problem) ? '. In XML, & is written &amp;' : ''
    throw new LarderError('usage', `line ${parser.line + 1} is not valid XML: ${problem.replace(/\.$/, '')}${advice}`)
  }
  for (let at = 0; at < xml.length; at += CHUNK) parser.write(xml.slice(at, at + CHUNK))
  parser.close()
  if (!hasRoot) throw new LarderError('usage', 'this is not a sitemap or a list of URLs')
}
