import { parseDuration } from '#lib/config/units.js'

/** A clock that moves only when told to. It starts at the real time, on a whole second. */
export function createClock() {
  let time = Math.floor(Date.now() / 1000) * 1000
  return {
    now: () => time,
    /** Takes a duration as the config does: seconds, or '500ms', '5m'. */
    advance(duration) {
      time += parseDuration(duration)
    },
    /** An HTTP date, some seconds from now. */
    date: (seconds = 0) => new Date(time + seconds * 1000).toUTCString(),
  }
}
