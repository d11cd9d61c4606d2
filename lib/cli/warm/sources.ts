// Reads a list or sitemap from a file, from a URL or through the proxy. The caller adds the source's name to errors.
import { isUtf8 } from 'node:buffer'
import { createReadStream } from 'node:fs'
import { gunzipSync } from 'node:zlib'
import { LarderError } from '../../config/error.js'
import { decodeCodePage, decodeText, describeReadError } from '../../config/read-text.js'
import { type HttpResponse, readAtMost, send } from '../http-client.js'

/** The limit that sitemaps.org sets. */
const MAX_SOURCE_SIZE = 50 * 1024 * 1024
const MAX_REDIRECTS = 5
const USER_AGENT = { 'User-Agent': 'larder warm' }

const tooLarge = () => new LarderError('usage', 'the limit for a list or a sitemap is 50MB, and this one is larger')

export async function readFile(path: string): Promise<string> {
  const bytes = await readAtMost(createReadStream(path), MAX_SOURCE_SIZE).catch((cause) => {
    throw new LarderError('usage', describeReadError(cause), { cause })
  })
  return toText(bytes)
}

/** Fetches a URL directly. Use this only for the URL on the command line, which the user chose. */
export function download(address: string): Promise<string> {
  return followRedirects(address, (url) => send(url.href, { headers: USER_AGENT, limit: MAX_SOURCE_SIZE }))
}

/**
 * Fetches a URL that a file names through the proxy. Its host goes only into the Host header, so a file cannot make the
 * command connect to another server.
 */
export function readThroughLarder(address: string, publicUrl: string): Promise<string> {
  return followRedirects(address.startsWith('/') ? publicUrl + address : address, (url) =>
    send(publicUrl, {
      path: url.pathname + url.search,
      headers: { ...USER_AGENT, Host: url.host, 'X-Forwarded-Proto': url.protocol.slice(0, -1) },
      limit: MAX_SOURCE_SIZE,
    }),
  )
}

async function followRedirects(address: string, get: (url: URL) => Promise<HttpResponse>): Promise<string> {
  if (!URL.canParse(address)) throw new LarderError('usage', 'this is not a valid URL')
  let url = new URL(address)
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const { status, location, bytes } = await get(url)
    if (status === 200) return toText(bytes)
    if (status < 300 || status > 399 || location === undefined || !URL.canParse(location, url.href)) {
      throw new LarderError('runtime', `the server answered ${status}`)
    }
    const next = new URL(location, url)
    if (next.host !== url.host || !/^https?:$/.test(next.protocol)) {
      throw new LarderError('runtime', `it redirects to another server, which is not followed: ${next.href}`)
    }
    url = next
  }
  throw new LarderError('runtime', `it redirects more than ${MAX_REDIRECTS} times, last to ${url.href}`)
}

function toText(bytes: Buffer | undefined): string {
  if (bytes === undefined) throw tooLarge()
  const text = decode(bytes[0] === 0x1f && bytes[1] === 0x8b ? inflate(bytes) : bytes)
  if (text.startsWith('PK\x03\x04')) {
    throw new LarderError('usage', 'this is a workbook or a zip archive. Save the list as CSV or plain text')
  }
  if (text.slice(0, 1000).includes('\0')) throw new LarderError('usage', 'this is not a text file')
  return text
}

/** XML may declare a code page. Editors often save UTF-8 without updating the declaration, so valid UTF-8 wins. */
function decode(bytes: Buffer): string {
  const [, declared] = /^\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.:-]+)/.exec(bytes.toString('latin1', 0, 200)) ?? []
  if (declared === undefined || /^utf/i.test(declared) || isUtf8(bytes)) return decodeText(bytes)
  try {
    return decodeCodePage(bytes, declared)
  } catch (cause) {
    throw new LarderError('usage', `its encoding, ${declared}, is not known. Save it as UTF-8`, { cause })
  }
}

function inflate(bytes: Buffer): Buffer {
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_SOURCE_SIZE })
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException
    if (code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge()
    throw new LarderError('usage', `its gzip is damaged: ${message}`, { cause })
  }
}
