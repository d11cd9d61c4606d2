// The Explain view, which shows why a URL is or is not cached.
import { get, latestOnly } from './api.js'
import { badge, byId, code, element, empty, fill, linesOf, muted, notice, onSubmit } from './dom.js'
import { entryTable } from './entry-table.js'
import { duration, plural } from './format.js'
import { MEANINGS } from './reasons.js'

const VERDICTS = {
  hit: ['A hit', 'good'],
  miss: ['A miss, then stored', 'good'],
  uncacheable: ['Not cached', 'warn'],
  bypass: ['Goes past the cache', 'warn'],
  unknown: ['Cannot tell', ''],
}
const TTL_SOURCES = { rule: 'the rule', origin: 'the origin', heuristic: 'its Last-Modified' }

const coding = byId('explain-form')
const nextSignal = latestOnly()

const paragraph = (...children) => element('p', {}, ...children)
const card = (title, ...children) => element('section', { class: 'card stack' }, element('h2', {}, title), ...children)

/** Renders name and value pairs as a list. A pair with no value is left out. */
function facts(pairs) {
  const items = pairs.flatMap(([name, value]) => (value ? [element('dt', {}, name), element('dd', {}, value)] : []))
  return element('dl', { class: 'facts' }, items)
}

function adviceLines({ cause, remedy, setting, warning }) {
  return [
    cause && paragraph(cause),
    paragraph(remedy),
    setting && element('pre', {}, setting),
    warning && notice('warn', element('strong', {}, 'Take care. '), warning),
  ]
}

function verdictCard({ url, verdict, summary }) {
  const [title, tone] = VERDICTS[verdict]
  const lines = [element('h2', {}, title), paragraph(muted(code(url))), paragraph(summary)]
  return element('section', { class: `card verdict ${tone}` }, lines)
}

function recentMiss({ reason, count, secondsAgo, method, status, cacheStatus, cookies, credentials, advice }) {
  const sentWith = [...cookies, ...credentials]
  const when = ` ${plural(count, 'time')}, last ${duration(secondsAgo)} ago: ${method}, answered ${status}`
  return element(
    'div',
    { class: 'advice' },
    paragraph(badge(reason, advice ? 'warn' : ''), when),
    paragraph(muted(code(cacheStatus), sentWith.length > 0 && ` · sent with ${sentWith.join(', ')}`)),
    advice ? adviceLines(advice) : paragraph(MEANINGS[reason]),
  )
}

function probeFacts({ status, error, cacheable, ttl, ttlSource, headers }) {
  const lifetime = ttlSource ? `For ${duration(ttl)}, going by ${TTL_SOURCES[ttlSource]}` : 'Yes'
  return facts([
    ['Error', error],
    ['Status', status && String(status)],
    ['Would be stored', status && (cacheable ? lifetime : 'No')],
    ...Object.entries(headers).map(([name, value]) => [name, code(value)]),
  ])
}

function details({ summary, advice, rule, key, entries, recentMisses, probe }) {
  const settings = element('pre', {}, JSON.stringify(rule.settings, null, 2))
  const remaining = advice && { ...advice, cause: summary.includes(advice.cause) ? undefined : advice.cause }
  return [
    advice && card('What would change it', element('div', { class: 'advice' }, adviceLines(remaining))),
    recentMisses.length > 0 && card('Why real requests missed', recentMisses.map(recentMiss)),
    entries.length > 0 && card('Stored', entryTable(entries)),
    probe && card('What the origin answered', probeFacts(probe)),
    card(
      'Rule and key',
      facts([
        ['Rule', [code(rule.name), rule.index !== null && muted(` (rules[${rule.index}])`)]],
        ['Key', key && code(key)],
      ]),
      element('details', {}, element('summary', {}, 'Its settings'), settings),
    ),
  ]
}

async function run() {
  const signal = nextSignal()
  const headers = linesOf(coding.elements.headers.value).map((line) => ['header', line])
  fill(byId('explain-verdict'), empty('Finding out…'))
  fill(byId('explain-details'))
  try {
    const explanation = await get('explain', [['url', coding.elements.url.value.trim()], ...headers], signal)
    if (signal.aborted) return
    fill(byId('explain-verdict'), verdictCard(explanation))
    fill(byId('explain-details'), details(explanation))
  } catch (error) {
    if (!signal.aborted) fill(byId('explain-verdict'), notice('bad', error.message))
  }
}

export function explainUrl(url) {
  coding.reset()
  coding.elements.url.value = url
  addEventListener('hashchange', () => coding.elements.url.focus(), { once: true })
  location.hash = 'explain'
  run()
}

onSubmit(coding, run)
