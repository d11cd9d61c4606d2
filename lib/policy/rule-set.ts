import type { Config } from '../config/config.js'
import { canonicalHost, foldedPath } from '../http/target.js'
import { Rule } from './rule.js'

/** A radix tree over the literal prefixes of paths. `rules` are positions in the config, in order. */
interface Branch {
  label: string
  rules: number[]
  /** By the code of their label's first character. */
  children: (Branch | undefined)[]
}

const branch = (label: string): Branch => ({ label, rules: [], children: [] })

/** Finds the first rule that matches, looking only at those whose literal prefix the path has. */
export class RuleSet {
  readonly rules: readonly Rule[]
  /** For paths that match no rule. */
  readonly fallback: Rule
  readonly #root = branch('')

  constructor(config: Pick<Config, 'rules' | 'defaults' | 'origin'>) {
    const { origin } = config
    this.rules = config.rules.map((settings) => new Rule(settings, { origin }))
    this.fallback = new Rule(config.defaults, { origin, name: 'defaults' })
    this.rules.forEach((rule, position) => {
      for (const prefix of new Set(rule.paths?.map((path) => path.prefix) ?? [''])) {
        this.#branchFor(prefix).rules.push(position)
      }
    })
  }

  match(host: string, target: string): Rule {
    if (this.rules.length === 0) return this.fallback
    const path = foldedPath(target)
    let first = this.rules.length
    let depth = 0
    for (let node: Branch | undefined = this.#root; node !== undefined; node = childOnPath(node, path, depth)) {
      depth += node.label.length
      for (const position of node.rules) {
        if (position >= first) break
        const rule = this.rules[position] as Rule
        if (rule.matchesPath(path) && (!rule.hasHosts || rule.matchesHost(canonicalHost(host)))) first = position
      }
    }
    return this.rules[first] ?? this.fallback
  }

  #branchFor(prefix: string): Branch {
    let node = this.#root
    for (let rest = prefix; rest !== ''; rest = rest.slice(node.label.length)) {
      const initial = rest.charCodeAt(0)
      let child = node.children[initial] ?? branch(rest)
      let shared = 0
      while (shared < child.label.length && child.label[shared] === rest[shared]) shared++
      if (shared < child.label.length) {
        const fork = branch(child.label.slice(0, shared))
        child.label = child.label.slice(shared)
        fork.children[child.label.charCodeAt(0)] = child
        child = fork
      }
      node.children[initial] = child
      node = child
    }
    return node
  }
}

function childOnPath(node: Branch, path: string, depth: number): Branch | undefined {
  // The rest of the label is not compared: each rule found is tried against the whole path anyway.
  return depth < path.length ? node.children[path.charCodeAt(depth)] : undefined
}
