import { isUtf8 } from 'node:buffer'

const ESCAPE_RUN = /(?:%[0-9a-f]{2})+/gi
const HIGH_BYTE = /[\x80-\xff]/g
const MAY_HAVE_CASE = /[A-Z\x80-\uffff]/
const NEEDS_DECODING = /[%\x80-\xff]/

const escapeByte = (byte: number) => `%${byte.toString(16).toUpperCase().padStart(2, '0')}`

/** Decodes a run of escapes as UTF-8. Bytes that are not UTF-8, and characters that `keep` matches, stay escaped. */
function decodeRun(run: string, keep: RegExp | undefined): string {
  const bytes = Buffer.from(run.replaceAll('%', ''), 'hex')
  let text = ''
  for (let at = 0; at < bytes.length; ) {
    const lead = bytes[at] as number
    const width = lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4
    const character = width === 1 ? String.fromCharCode(lead) : decodeCharacter(bytes.subarray(at, at + width))
    if (character === undefined || keep?.test(character)) {
      text += escapeByte(lead)
      at += 1
    } else {
      text += character
      at += width
    }
  }
  return text
}

function decodeCharacter(bytes: Buffer): string | undefined {
  return isUtf8(bytes) ? bytes.toString('utf8') : undefined
}

/** Percent-decodes text as it came off the wire (latin1). Never throws: what cannot be decoded stays escaped. */
export function percentDecode(wireText: string, keep?: RegExp): string {
  if (!NEEDS_DECODING.test(wireText)) return wireText
  return wireText
    .replace(HIGH_BYTE, (byte) => escapeByte(byte.charCodeAt(0)))
    .replace(ESCAPE_RUN, (run) => decodeRun(run, keep))
}

/** Spells text that a person typed as it would come off the wire: UTF-8 bytes, read as latin1. */
export function toWireText(text: string): string {
  return Buffer.from(text, 'utf8').toString('latin1')
}

/** Lower case that does not depend on neighbours, so that a folded prefix is a prefix of the folded text. */
export function foldCase(text: string): string {
  return MAY_HAVE_CASE.test(text) ? text.toLowerCase().replaceAll('ς', 'σ') : text
}
