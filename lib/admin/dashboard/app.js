// Starts the dashboard. It switches between views and polls `/stats` once a second.
import { getStats, promptForToken } from './api.js'
import { button, byId, notice, refresh } from './dom.js'
import { showEntries } from './entries.js'
import { duration } from './format.js'
import { showSamples, showStats } from './overview.js'
import { offerCaches } from './purge.js'
import { Samples } from './samples.js'

const POLL_INTERVAL = 1000

const samples = new Samples()

function showView() {
  const links = [...document.querySelectorAll('nav a')]
  const current = links.find((link) => link.hash === location.hash) ?? links[0]
  for (const link of links) link.ariaCurrent = link === current ? 'page' : null
  for (const view of document.querySelectorAll('[data-view]')) view.hidden = `#${view.dataset.view}` !== current.hash
  document.title = `${current.textContent} · Larder`
  if (current.hash === '#entries') showEntries()
}

function showState(text, tone, trouble) {
  byId('state').className = `badge ${tone}`
  refresh(byId('state'), text)
  refresh(byId('trouble'), trouble)
}

function showFailure({ status, message }) {
  refresh(byId('uptime'))
  if (status === 401) {
    const unlock = button('Enter the token', { class: 'quiet' }, () => promptForToken().then(showView))
    showState('Locked', 'warn', notice('warn', 'The statistics need the admin token. ', unlock))
  } else {
    showState('Offline', 'bad', notice('bad', `${message} What is shown may be out of date. Still trying.`))
  }
}

async function poll() {
  try {
    const stats = await getStats()
    samples.add(stats, performance.now())
    showStats(stats)
    offerCaches(stats.caches.map(({ name }) => name))
    refresh(byId('uptime'), `Up ${duration(stats.uptime)}`, stats.workers > 1 && ` · ${stats.workers} workers`)
    showState('Live', 'good')
  } catch (error) {
    samples.addGap(performance.now())
    showFailure(error)
  }
  showSamples(samples.all)
  setTimeout(poll, POLL_INTERVAL)
}

addEventListener('hashchange', showView)
showView()
poll()
