import { BlockList, isIP, isIPv4 } from 'node:net'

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

/** A set of networks. An IPv4 address and its IPv4-mapped IPv6 form are the same address. */
export class AddressList {
  readonly empty: boolean
  readonly #subnets = new BlockList()

  constructor(cidrs: readonly string[]) {
    this.empty = cidrs.length === 0
    for (const cidr of cidrs) {
      const subnet = parseCidr(cidr)
      if (!subnet) throw new TypeError(`${JSON.stringify(cidr)} is neither an IP address nor a CIDR range`)
      this.#subnets.addSubnet(subnet.address, subnet.bits, subnet.family)
    }
  }

  has(address: string): boolean {
    if (this.empty) return false
    const version = isIP(address)
    return version !== 0 && this.#subnets.check(address, version === 4 ? 'ipv4' : 'ipv6')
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
