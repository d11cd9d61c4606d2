/** FNV-1a, with one more multiplication to carry the last character into the high bits. Never 0. */
export function hashOf(key: string): number {
  let hash = 0x811c9dc5
  for (let index = 0; index < key.length; index++) hash = Math.imul(hash ^ key.charCodeAt(index), 0x01000193)
  return Math.imul(hash ^ (hash >>> 16), 0x9e3779b1) >>> 0 || 1
}
