import { AcceptedCodings, DIGESTS } from '../../http/coding.js'
import { isNotModified } from '../../http/conditional.js'
import { parseHttpDate } from '../../http/date.js'
import { type EsiPart, parseEsi } from '../../http/esi.js'
import { computeTag, weaken } from '../../http/etag.js'
import { Fields, mediaType } from '../../http/fields.js'
import { tokenList } from '../../http/list.js'
import { discard, EMPTY_BODY } from '../../http/message.js'
import { addToVary } from '../../policy/client-headers.js'
import type { Request } from '../../policy/request.js'
import type { Rule } from '../../policy/rule.js'
import { gzip } from '../codec.js'
import { notModified } from '../deliver.js'
import { isTemplateType, SMALLEST_TO_COMPRESS } from '../draft.js'
import { asDecoded } from '../forms.js'
import { ownReply, type Reply } from '../reply.js'
import { gather, plainBody } from './gather.js'
import { type Fragment, fetchInclude, type Includer } from './include.js'
import { withPageCaching } from './page-caching.js'

export interface PageContext extends Includer {
  rule: Rule
  now(): number
  /** The cache's limit on a body. */
  largestBody: number
  /** Answers the page's own request, with no assembly. `again` is set the second time. */
  shell(request: Request, again: boolean): Reply | Promise<Reply>
}

const CONDITIONS: ReadonlySet<string> = new Set(['if-none-match', 'if-modified-since'])
const RANGE: ReadonlySet<string> = new Set(['range', 'if-range'])
const OF_THE_SHELLS_BYTES: ReadonlySet<string> = new Set([
  ...['etag', 'last-modified', 'content-length', 'content-encoding', 'accept-ranges', 'trailer'],
  ...DIGESTS,
])
/** A shell too large to store is still assembled, up to this size. */
const LARGEST_UNSTORED_SHELL = 16 * 1024 * 1024

const without = (request: Request, names: ReadonlySet<string>): Request => ({
  ...request,
  sender: request.sender.withHeaders(request.sender.received.without(names)),
})

/** Answers a request under an `esi` rule. The client's conditions are about the page, so the shell never sees them. */
export async function answerPage(context: PageContext): Promise<Reply> {
  const { page } = context
  const reads = page.method === 'GET' || page.method === 'HEAD'
  const request = reads ? without(page, CONDITIONS) : page
  let reply = await context.shell(request, false)
  if (reads && showsPartOfTemplate(request, reply)) {
    discard(reply.body)
    reply = await context.shell({ ...without(request, RANGE), method: 'GET' }, true)
  }
  reply = await assembled(reply, context)
  if (!reads) return reply

  const headers = new Fields(reply.headers)
  const now = context.now()
  const validators = {
    status: reply.status,
    etag: headers.get('etag'),
    modifiedAt: parseHttpDate(headers.get('last-modified'), now),
  }
  const unchanged = isNotModified(page.sender.received, validators, now)
  if (!unchanged && page.method === 'GET') return reply
  discard(reply.body)
  return unchanged ? notModified(reply.headers, reply.outcome) : { ...reply, body: EMPTY_BODY }
}

/** The head or a range of a shell tells of bytes that no client is to get. */
function showsPartOfTemplate({ method }: Request, { status, headers, fragments }: Reply): boolean {
  if (fragments !== undefined || (method !== 'HEAD' && status !== 206)) return false
  const fields = new Fields(headers)
  return isTemplateType(fields) || mediaType(fields) === 'multipart/byteranges'
}

/** The reply with its includes filled in; the reply itself if it holds no markup. */
async function assembled(shell: Reply, context: PageContext): Promise<Reply> {
  const headers = new Fields(shell.headers)
  const plain = shell.fragments !== null && isTemplateType(headers) ? plainBody(shell.body, headers) : undefined
  if (plain === undefined) return shell

  let room = Math.max(context.largestBody, LARGEST_UNSTORED_SHELL)
  const read = await gather(plain, (bytes) => {
    room -= bytes
    return room >= 0
  }).catch(() => undefined)
  if (read === undefined) return failure(shell, 'The origin did not send the whole page.')
  const parts = 'whole' in read ? (shell.fragments ?? parseEsi(read.whole)) : undefined
  if ('whole' in read && parts) return assemble(shell, read.whole, parts, context)
  if (Buffer.isBuffer(shell.body)) return shell
  const body = 'whole' in read ? read.whole : read.rest
  return { ...shell, headers: plain === shell.body ? shell.headers : asDecoded(headers).lines.slice(), body }
}

async function assemble(shell: Reply, bytes: Buffer, parts: readonly EsiPart[], context: PageContext): Promise<Reply> {
  // Every include of this level is counted before any that is nested, so that the limit always cuts the same ones.
  const admitted = parts.filter((part) => 'src' in part && context.nesting.takeInclude())
  const fetched = await Promise.all(admitted.map((part) => ('src' in part ? fetchInclude(part, context) : undefined)))
  if (fetched.includes(undefined)) return failure(shell, 'A fragment of the page could not be fetched.')

  const fragments = new Map(admitted.map((part, at) => [part, fetched[at] as Fragment]))
  const page = Buffer.concat(
    parts.map((part) =>
      'src' in part ? (fragments.get(part)?.bytes ?? EMPTY_BODY) : bytes.subarray(part.start, part.end),
    ),
  )
  const heads = [...fragments.values()].map(({ head }) => head)
  if (parts.some((part) => 'src' in part && !fragments.has(part))) heads.push(undefined)
  const own = { headers: new Fields(shell.headers).without(OF_THE_SHELLS_BYTES), outcome: shell.outcome }
  const { status, outcome, saved } = shell
  return { status, outcome, saved, ...(await encoded(page, withPageCaching(own, heads, context.now()), context)) }
}

async function encoded(
  page: Buffer,
  headers: Fields,
  { rule, page: request }: PageContext,
): Promise<Pick<Reply, 'headers' | 'body'>> {
  const directives = tokenList(headers.get('cache-control'))
  const compressible =
    rule.settings.compress && page.length >= SMALLEST_TO_COMPRESS && !directives.includes('no-transform')
  const gzipped = compressible && AcceptedCodings.of(request.sender.received).choose(false) === 'gzip'
  const body = gzipped ? await gzip(page) : page
  const lines = [
    ...addToVary(headers, compressible ? ['Accept-Encoding'] : []).lines,
    'Content-Length',
    String(body.length),
  ]
  if (gzipped) lines.push('Content-Encoding', 'gzip')
  if (!directives.includes('no-store')) lines.push('ETag', gzipped ? weaken(computeTag(page)) : computeTag(page))
  return { headers: lines, body }
}

function failure({ outcome }: Reply, message: string): Reply {
  return ownReply(502, message, { forward: outcome.forward ?? 'uri-miss', detail: 'origin-error' })
}
