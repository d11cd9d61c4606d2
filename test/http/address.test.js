import t from 'tap'
import { AddressList, isLoopback, plainAddress } from '#lib/http/address.js'

t.test('AddressList', async (t) => {
  const list = new AddressList(['10.0.0.0/8', '192.0.2.7', 'fd00::/8', '::ffff:198.51.100.1'])
  const inside = ['10.255.0.1', '::ffff:10.0.0.1', '::FFFF:a00:1', '192.0.2.7', 'FD12::1', '198.51.100.1']
  const outside = ['11.0.0.1', '192.0.2.8', 'fe80::1', '::10.0.0.1', '', 'unknown', '10.0.0.1:80', '010.0.0.1', '10.1']
  t.strictSame(
    [...inside, ...outside].filter((address) => list.has(address)),
    inside,
  )
  t.notOk(list.empty)
  t.ok(new AddressList([]).empty)
  t.notOk(new AddressList([]).has('127.0.0.1'))
  for (const bad of ['10.0.0.0/33', '::/129', '10.0.0.0/', 'localhost']) t.throws(() => new AddressList([bad]), /CIDR/)
})

t.test('isLoopback', async (t) => {
  const loopback = ['localhost', 'LOCALHOST.', '127.0.0.1', '127.9.9.9', '::1', '[::1]', '::ffff:127.0.0.1']
  const others = ['0.0.0.0', '::', '', '127.0.0.1.example.com', 'localhost.example.com', '128.0.0.1']
  t.strictSame([...loopback, ...others].filter(isLoopback), loopback)
})

t.test('plainAddress', async (t) => {
  const addresses = ['::ffff:10.0.0.1', '10.0.0.1', '::1', '::ffff:1:2:3']
  t.strictSame(addresses.map(plainAddress), ['10.0.0.1', '10.0.0.1', '::1', '::ffff:1:2:3'])
})
