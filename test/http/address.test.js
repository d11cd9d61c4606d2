import { equal } from 'node:assert'
import { BlockList, isIPv4 } from 'node:net'
import fc from 'fast-check'
import t from 'tap'
import { AddressList, isLoopback, plainAddress } from '#lib/http/address.js'
import { fuzzing } from '../support/fuzz.js'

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

/** The ways to write a 128-bit address. One that is IPv4-mapped can be written as IPv4 too. */
function spellingsOf(number) {
  const hex = number.toString(16).padStart(32, '0')
  const groups = hex.match(/.{4}/g)
  const full = groups.join(':')
  const dotted = Buffer.from(hex.slice(24), 'hex').join('.')
  const short = new URL(`http://[${full}]`).hostname.slice(1, -1)
  const spellings = [full, short, short.toUpperCase(), `${groups.slice(0, 6).join(':')}:${dotted}`]
  return number >> 32n === 0xffffn ? [...spellings, dotted, `::ffff:${dotted}`] : spellings
}

t.test('AddressList agrees with net.BlockList', async (t) => {
  const group = fc.oneof(fc.constantFrom(0, 0xffff), fc.nat(0xffff))
  const groups = fc.oneof(
    fc.array(group, { minLength: 8, maxLength: 8 }),
    fc.tuple(fc.constantFrom(0, 0xffff), group, group),
  )
  const number = groups.map((all) => all.reduce((sum, each) => (sum << 16n) | BigInt(each), 0n))
  const familyOf = (address) => (isIPv4(address) ? 'ipv4' : 'ipv6')
  const property = fc.property(number, fc.nat(128), fc.nat(127), (base, hostBits, otherBit) => {
    // These differ from the network in one bit: on either side of its edge, or anywhere.
    const flipped = [hostBits - 1, hostBits, otherBit].filter((bit) => bit >= 0 && bit < 128)
    const addresses = [base, ...flipped.map((bit) => base ^ (1n << BigInt(bit)))].flatMap(spellingsOf)
    for (const network of spellingsOf(base)) {
      const bits = Math.max(0, (isIPv4(network) ? 32 : 128) - hostBits)
      const list = new AddressList([`${network}/${bits}`])
      const oracle = new BlockList()
      oracle.addSubnet(network, bits, familyOf(network))
      for (const address of addresses) {
        equal(list.has(address), oracle.check(address, familyOf(address)), `${address} in ${network}/${bits}`)
      }
    }
  })
  t.doesNotThrow(() => fc.assert(property, fuzzing(500)))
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
