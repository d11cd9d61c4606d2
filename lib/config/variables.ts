// Expands environment variables in the strings of a config file.
import { type ConfigProblem, type KeyPath, MAX_SHOWN } from './problems.js'

export type Environment = Readonly<Record<string, string | undefined>>

/** Matches a valid reference, or else a bare `${`, which is reported as a mistake. */
const REFERENCE = /\$\{(?:([A-Za-z_]\w*)(?::-([^{}]*))?\})?/g

/** Copies parsed JSON and expands `${VAR}` and `${VAR:-fallback}`. As in a shell, the result is not expanded again. */
export function expandVariables(
  value: unknown,
  env: Environment,
  problems: ConfigProblem[],
  path: KeyPath = [],
): unknown {
  if (problems.length > MAX_SHOWN) return value
  if (typeof value === 'string') return expandText(value, env, (message) => problems.push({ path, message }))
  if (typeof value !== 'object' || value === null) return value
  const expand = (item: unknown, key: PropertyKey) => expandVariables(item, env, problems, [...path, key])
  if (Array.isArray(value)) return value.map(expand)
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, expand(item, key)]))
}

function expandText(text: string, env: Environment, report: (message: string) => void): string {
  return text.replace(REFERENCE, (_reference, name: string | undefined, fallback: string | undefined) => {
    if (name === undefined) {
      report('write a variable as ${NAME} or ${NAME:-fallback}, and not one inside another')
      return ''
    }
    const value = Object.hasOwn(env, name) ? env[name] : undefined
    if (fallback !== undefined) return value || fallback
    if (value === undefined) {
      report(`the environment variable ${name} is not set. Set it, or give a fallback: \${${name}:-value}`)
    }
    return value ?? ''
  })
}
