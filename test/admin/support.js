import { once } from 'node:events'
import { createServer } from 'node:http'
import { Admin } from '#lib/admin/admin.js'
import { createClient } from '../support/client.js'
import { scenario } from '../support/scenario.js'

export const TOKEN = 'open-sesame'
export const bearer = { authorization: `Bearer ${TOKEN}` }
export const withToken = { admin: { listen: '127.0.0.1:0', token: TOKEN } }

/** The routes as functions. Each resolves with the response, and its body as `json`. */
export function apiOf(client, headers = {}) {
  const parsed = (response) => Object.assign(response, { json: JSON.parse(response.text) })
  const get = (path, query) => client.get(`${path}?${new URLSearchParams(query)}`, headers).then(parsed)
  const post = (path, body) =>
    client.post(path, { 'content-type': 'application/json', ...headers }, JSON.stringify(body)).then(parsed)
  return {
    get,
    post,
    stats: async () => (await get('/stats')).json,
    entries: async (query) => (await get('/entries', query)).json,
    warm: async (...urls) => (await post('/warm', { urls })).json,
    explain: async (url, ...lines) =>
      (await get('/explain', [['url', url], ...lines.map((line) => ['header', line])])).json,
    /** Follows the cursor to the end. `between` runs after each page. */
    async allEntries(query, between) {
      const all = []
      for (let cursor = ''; cursor !== null; await between?.()) {
        const page = await this.entries({ ...query, cursor })
        all.push(...page.entries)
        cursor = page.cursor
      }
      return all
    },
  }
}

export async function adminScenario(t, config = {}, shared = {}) {
  const parts = await scenario(t, config, shared)
  return { ...parts, api: apiOf(parts.admin, config.admin?.token ? bearer : {}) }
}

/** A client of a handler on a loopback port of its own. */
export async function serve(t, handler) {
  const server = createServer(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return createClient(t, `http://127.0.0.1:${server.address().port}`)
}

/**
 * Starts two proxies whose admin APIs treat each other as sibling workers, so a test can choose which gets a request.
 */
export async function twoWorkers(t, config) {
  const first = await scenario(t, config)
  const second = await scenario(t, config, first)
  const overWire = (value) => JSON.parse(JSON.stringify(value))
  const admins = [first, second].map(
    ({ server }, at) =>
      new Admin(server.core, {
        askSiblings: async (question) => [overWire(await admins[1 - at].answer(overWire(question)))],
      }),
  )
  const apis = await Promise.all(admins.map(async ({ handle }) => apiOf(await serve(t, handle))))
  return { first, second, apis, origin: first.origin, clock: first.clock }
}
