// The Purge view, and the confirmation dialog that the Entries view also uses.
import { post } from './api.js'
import { ask, byId, element, fill, linesOf, notice, onSubmit } from './dom.js'
import { plural } from './format.js'

const KINDS = {
  url: { question: 'Purge this URL?', label: 'URL, or a path for every host', example: '/products/7' },
  prefix: { question: 'Purge all that starts with this?', label: 'Start of the URL or path', example: '/products/' },
  pattern: { question: 'Purge all that matches this?', label: 'Pattern, with * and :name', example: '/*/reviews' },
  tags: { question: 'Purge all with any of these tags?' },
  all: { question: 'Purge everything?' },
}

const coding = byId('purge-form')

function confirmPurge(request) {
  const kind = Object.keys(KINDS).find((name) => name in request)
  const { soft, cache, all } = request
  const effect = soft
    ? 'Entries are marked as stale, and may still be served while they are refreshed.'
    : 'Entries are removed for good, and the next request for each goes to the origin.'
  fill(byId('confirm-title'), KINDS[kind].question)
  fill(
    byId('confirm-text'),
    all
      ? notice('warn', 'The origin may get all of your traffic at once.')
      : element('pre', {}, [request[kind]].flat().join('\n')),
    element('p', {}, effect, cache && ` Only the cache "${cache}" is purged.`),
  )
  return ask(byId('confirm'))
}

/** Asks the user to confirm, purges, and shows the result in `outcome`. Resolves with false if the user cancelled. */
export async function confirmAndPurge(request, outcome) {
  if (!(await confirmPurge(request))) return false
  fill(outcome, notice('', 'Purging…'))
  try {
    const { purged } = await post('purge', request)
    const entries = plural(purged, 'entry', 'entries')
    const done = request.soft ? `Marked ${entries} as stale.` : `Purged ${entries}.`
    fill(outcome, notice('good', purged > 0 ? done : 'Purged, though no entry in the memory of this node matched.'))
  } catch (error) {
    fill(outcome, notice('bad', error.message, !error.status && ' The purge may not have happened: send it again.'))
  }
  return true
}

export function offerCaches(names) {
  const select = coding.elements.cache
  if (String([...select.options].map(({ value }) => value)) === String(['', ...names])) return
  const options = names.map((name) => element('option', { value: name }, name))
  fill(select, element('option', { value: '' }, 'All caches'), options)
  byId('purge-cache').hidden = names.length < 2
}

function showFields() {
  const { kind, subject, tags } = coding.elements
  const { label, example = '' } = KINDS[kind.value]
  subject.disabled = label === undefined
  subject.placeholder = example
  tags.disabled = kind.value !== 'tags'
  byId('purge-subject').hidden = subject.disabled
  byId('purge-tags').hidden = tags.disabled
  fill(byId('purge-label'), label)
}

onSubmit(coding, () => {
  const { kind, subject, tags, soft, cache } = coding.elements
  const what = { all: true, tags: linesOf(tags.value) }[kind.value] ?? subject.value.trim()
  confirmAndPurge({ [kind.value]: what, soft: soft.checked, cache: cache.value || undefined }, byId('purge-outcome'))
})
coding.addEventListener('change', showFields)
showFields()
