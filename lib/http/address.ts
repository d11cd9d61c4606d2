// IP addresses and networks.
import { isIP, isIPv4, isIPv6 } from 'node:net'

const CIDR = /^([^/%]+)(?:\/(\d{1,3}))?$/

interface Subnet {
  address: string
  bits: number
  family: 'ipv4' | 'ipv6'
}

/** Reads `10.0.0.0/8`, `fd00::/8` or a bare address. */
export function parseCidr(cidr: string): Subnet | undefined {
  const [, address = '', length] = CIDR.exec(cidr) ?? []
  const version = isIP(address)
  const width = version === 4 ? 32 : 128
  const bits = length === undefined ? width : Number(length)
  return version === 0 || bits > width ? undefined : { address, bits, family: version === 4 ? 'ipv4' : 'ipv6' }
}

/** An address as four 32-bit words. An IPv4 address has the words of its IPv4-mapped form (RFC 4291 §2.5.5.2). */
function wordsOf(address: string): number[] | undefined {
  if (isIPv4(address)) return [0, 0, 0xffff, ipv4Word(address)]
  if (!isIPv6(address)) return undefined
  const [before = [], after = []] = (address.split('%', 1)[0] as string).split('::').map(groupsOf)
  const groups = [...before, ...Array<number>(8 - before.length - after.length).fill(0), ...after]
  return [0, 2, 4, 6].map((at) => ((groups[at] as number) << 16) | (groups[at + 1] as number))
}

function ipv4Word(address: string): number {
  let word = 0
  let part = 0
  for (let at = 0; at < address.length; at++) {
    const digit = address.charCodeAt(at) - 0x30
    if (digit < 0) word = (word << 8) | part
    part = digit < 0 ? 0 : part * 10 + digit
  }
  return (word << 8) | part
}

/** The 16-bit groups on one side of an IPv6 address's "::". */
function groupsOf(text: string): number[] {
  const groups: number[] = []
  for (const group of text === '' ? [] : text.split(':')) {
    if (group.includes('.')) groups.push(ipv4Word(group) >>> 16, ipv4Word(group) & 0xffff)
    else groups.push(Number.parseInt(group, 16))
  }
  return groups
}

/** A set of networks. `net.BlockList` would build a native object for every address that it checks. */
export class AddressList {
  readonly empty: boolean
  readonly #networks: { words: number[]; masks: number[] }[]

  constructor(cidrs: readonly string[]) {
    this.empty = cidrs.length === 0
    this.#networks = cidrs.map((cidr) => {
      const subnet = parseCidr(cidr)
      if (!subnet) throw new TypeError(`${JSON.stringify(cidr)} is neither an IP address nor a CIDR range`)
      const bits = subnet.family === 'ipv4' ? 96 + subnet.bits : subnet.bits
      const masks = [0, 32, 64, 96].map((start) => (bits <= start ? 0 : -1 << Math.max(0, start + 32 - bits)))
      return { words: wordsOf(subnet.address) as number[], masks }
    })
  }

  /** An IPv4 address and its IPv4-mapped IPv6 form are the same address. */
  has(address: string): boolean {
    const asked = this.empty ? undefined : wordsOf(address)
    if (asked === undefined) return false
    return this.#networks.some(({ words, masks }) =>
      masks.every((mask, at) => (((asked[at] as number) ^ (words[at] as number)) & mask) === 0),
    )
  }
}

/** The other end of a connection. */
export class Peer {
  readonly address: string
  /** True if the connection uses TLS. */
  readonly secure: boolean
  #list: AddressList | undefined
  #isInList = false

  constructor(address: string | undefined, secure: boolean) {
    this.address = plainAddress(address ?? '')
    this.secure = secure
  }

  /** The result is cached, because every request on a connection checks the same list until a reload. */
  isIn(list: AddressList): boolean {
    if (this.#list !== list) {
      this.#list = list
      this.#isInList = list.has(this.address)
    }
    return this.#isInList
  }
}

const LOOPBACK = new AddressList(['127.0.0.0/8', '::1'])

/** True for `localhost` and for loopback addresses, bracketed or not. Takes no port. */
export function isLoopback(hostOrAddress: string): boolean {
  return /^localhost\.?$/i.test(hostOrAddress) || LOOPBACK.has(hostOrAddress.replace(/^\[(.*)\]$/, '$1'))
}

/** An IPv4 peer of a dual-stack listener, as people write it: without `::ffff:`. */
export function plainAddress(address: string): string {
  return /^::ffff:/i.test(address) && isIPv4(address.slice(7)) ? address.slice(7) : address
}
