import { deepStrictEqual, equal } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { findName, learnName } from '#lib/http/field-names.js'
import { fuzzing } from '../support/fuzz.js'

const LONGEST_SHARED = 63
const textOf = (characters, length) => fc.string({ unit: fc.constantFrom(...characters), ...length })
/** Names with a common start and few letters are often alike in all but one byte. */
const name = fc
  .tuple(
    fc.oneof(fc.nat(8), fc.nat(66)).map((length) => 'x'.repeat(length)),
    textOf('aAx9-_|', { minLength: 1, maxLength: 4 }),
  )
  .map((parts) => parts.join(''))
const value = textOf(' :;9a\r\x00\xba\xff', { minLength: 3, maxLength: 6 })

const describe = (text) => ({ text, lower: text.toLowerCase() })

/** Looks for a name at an offset, in the first `length` bytes of a line. */
function find(line, offset, length = line.length) {
  const bytes = Buffer.from(':'.repeat(offset) + line, 'latin1')
  return findName(new DataView(bytes.buffer, bytes.byteOffset, bytes.length), offset, offset + length)
}

t.test('a name is found from its bytes once it has been learned, and is never taken for another', async (t) => {
  const step = fc.record({ text: name, rest: value, offset: fc.nat(4), learns: fc.boolean() })
  // The table lasts from one run to the next, so it fills up and starts again many times.
  const property = fc.property(fc.array(step, { maxLength: 100, size: 'max' }), (steps) => {
    for (const { text, rest, offset, learns } of steps) {
      const line = `${text}:${rest}`
      const known = find(line, offset)
      if (known) deepStrictEqual(known, describe(text))
      if (!learns) continue
      deepStrictEqual(learnName(text), describe(text))
      deepStrictEqual(find(line, offset), text.length > LONGEST_SHARED ? undefined : describe(text))
      equal(find(line, offset, text.length), undefined, 'the colon lies past the end')
      for (const stray of [' ', '\x00', '\xba']) equal(find(`${text}${stray}:${rest}`, offset), undefined)
      equal(find(`:${line}`, offset), undefined, 'an empty name')
    }
  })
  t.doesNotThrow(() => fc.assert(property, fuzzing(200)))
})
