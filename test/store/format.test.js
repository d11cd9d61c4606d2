import { deepStrictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import t from 'tap'
import { decodeEntry, encodeEntry } from '#lib/store/format/entry-format.js'
import { decodePurge, EVERYTHING, encodePurge } from '#lib/store/format/purge-format.js'
import { fuzzing } from '../support/fuzz.js'
import { entryFor } from './support/entries.js'
import { FULL_ENTRY, PURGES } from './support/samples.js'

const runs = fuzzing(500)
const fixture = (name) => readFileSync(new URL(`fixtures/${name}`, import.meta.url))
const holds = (t, property) => t.doesNotThrow(() => fc.assert(property, runs))

function withChecksum(bytes) {
  bytes.writeUInt32BE(crc32(bytes.subarray(8)), 4)
  return bytes
}

t.test('an entry of version 1 can be read', async (t) => {
  t.strictSame(decodeEntry(fixture('entry-1.bin')), FULL_ENTRY)
})

t.test('purge records of version 1 can be read', async (t) => {
  t.same(fixture('purges-1.txt').toString().trimEnd().split(/\r?\n/).map(decodePurge), PURGES)
})

t.test('any entry comes back as it went in, with buffers of its own', async (t) => {
  const text = fc.oneof(fc.string({ unit: 'binary' }), fc.constant('\ud800"\\\n'))
  const time = fc.oneof(fc.integer(), fc.constantFrom(1.5, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY))
  const parts = { key: text, signature: text, tags: fc.array(text), headers: fc.array(text), modifiedAt: time }
  const property = fc.property(fc.record(parts), fc.uint8Array(), fc.nat(), (changes, bytes, position) => {
    const stamped = { entry: entryFor('/', { ...changes, text: bytes }), stamp: { epoch: 'e', position } }
    const decoded = decodeEntry(encodeEntry(stamped))
    deepStrictEqual(decoded, stamped)
    return decoded.entry.body.identity.buffer.byteLength === bytes.length
  })
  holds(t, property)
})

t.test('a torn, lengthened or altered entry is nothing', async (t) => {
  const whole = encodeEntry(FULL_ENTRY)
  const everyPlace = [...whole.keys()]
  t.ok(everyPlace.every((length) => decodeEntry(whole.subarray(0, length)) === undefined))
  t.ok(everyPlace.every((at) => decodeEntry(Buffer.from(whole).fill(whole[at] ^ 1, at, at + 1)) === undefined))
  t.equal(decodeEntry(withChecksum(Buffer.concat([whole, Buffer.of(0)]))), undefined)
  t.equal(decodeEntry(withChecksum(Buffer.from(whole).fill(2, 9, 10))), undefined, 'a later version')
})

t.test('damage under a good checksum gives nothing, or a whole entry', async (t) => {
  const whole = encodeEntry(FULL_ENTRY)
  const changes = fc.array(fc.tuple(fc.nat(whole.length - 1), fc.nat(255)), { minLength: 1, maxLength: 4 })
  const property = fc.property(changes, (list) => {
    const bytes = Buffer.from(whole)
    for (const [at, value] of list) bytes[at] = value
    const decoded = decodeEntry(withChecksum(bytes))
    if (decoded) deepStrictEqual(decodeEntry(encodeEntry(decoded)), decoded)
  })
  holds(t, property)
})

t.test('a purge record that cannot be read purges everything', async (t) => {
  const [record] = encodePurge(PURGES[0])
  const later = record.slice(8).replace('"version":1', '"version":2')
  const broken = [
    '',
    record.slice(0, -1),
    record.replace('/a', '/b'),
    crc32(later).toString(16).padStart(8, '0') + later,
  ]
  for (const text of broken) t.same(decodePurge(text), EVERYTHING)
  t.same(PURGES.flatMap(encodePurge).map(decodePurge), PURGES)
  t.same(encodePurge({ ...PURGES[0], at: 5 }), [record], 'the repeats of a hard purge are equal')
})
