import t from 'tap'
import { head, statusesOf } from '../server/support.js'
import { scenario } from '../support/scenario.js'

// A request can be read between a refusal and the close of its connection.
t.test('nothing that follows a refused request reaches the origin', async (t) => {
  const refused = head('GET /a HTTP/1.1', 'Host: other.test')
  for (const directIo of [true, false]) {
    const { raw, get, origin } = await scenario(t, {}, { options: { directIo } })
    // With a connection to the origin at hand, a request goes out at once.
    await get('/before')
    // Empty lines push the second request past the 64KB that are read at once.
    const answer = await raw(refused + '\r\n'.repeat(33_000) + head('DELETE /b HTTP/1.1'))
    t.same(statusesOf(answer), [400])
    await get('/after')
    t.same(
      origin.requests.map(({ url }) => url),
      ['/before', '/after'],
    )
  }
})
