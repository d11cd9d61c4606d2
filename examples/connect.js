// Connect: the config's rules, for everything after the middleware. Ask twice, and look at Cache-Status.
import connect from 'connect'
import { createLarder } from 'larder-proxy'

const larder = createLarder({ rules: [{ path: '/products/:id', ttl: '1h' }] }).on('error', console.error)
const app = connect()

app.use(larder.middleware())
app.use('/products', (req, res) => {
  res.setHeader('Content-Type', 'application/json')
  res.end(JSON.stringify({ id: req.url.slice(1), madeAt: performance.now() }))
})

const server = app.listen(process.env.PORT ?? 3000, '127.0.0.1', () => {
  console.log(`http://127.0.0.1:${server.address().port}/products/7`)
})
