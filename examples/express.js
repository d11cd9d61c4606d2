// Express 4 or 5: one rule, in place. Ask twice, and look at Cache-Status.
import express from 'express'
import { createLarder } from 'larder-proxy'

const larder = createLarder().on('error', console.error)
const app = express()

app.get('/products/:id', larder.middleware({ ttl: { 200: '1h', 404: '5m' } }), (req, res) => {
  res.json({ id: req.params.id, madeAt: performance.now() })
})
// A write to the same URL invalidates it, if it passes through the cache.
app.put('/products/:id', larder.middleware(), (_req, res) => res.sendStatus(204))

const server = app.listen(process.env.PORT ?? 3000, '127.0.0.1', () => {
  console.log(`http://127.0.0.1:${server.address().port}/products/7`)
})
