import { discard } from '../../http/message.js'
import { cutToRange, deliverEntry } from '../delivery/deliver.js'
import { asksForRange } from '../delivery/ranges.js'
import type { Fill } from '../fill/fill.js'
import type { Reply } from '../reply.js'
import type { Visit } from '../visit.js'
import { answerArriving } from './arriving.js'
import { answerComplete, answerFailure, answerUnstored, askForRange, type Miss } from './settle.js'

/** Answers the client whose request a fill was made with. It may have whatever the origin says. */
export async function lead(visit: Visit, fill: Fill, miss: Miss): Promise<Reply> {
  // It stays even if its client leaves, since an unshareable body has nobody else to let go of it.
  void fill.audience.join(visit.client)
  const answer = await fill.answer
  switch (answer.kind) {
    case 'complete':
      return answerComplete(visit, miss, 'leader', answer)
    case 'arriving':
      return answerArriving(visit, miss, 'leader', fill, answer)
    case 'found': {
      const outcome = { forward: miss.forward, collapsed: true }
      return deliverEntry(visit, answer.known.entry, { outcome, now: visit.services.now() })
    }
    case 'failed':
      return answerFailure(visit, miss, answer.error)
    case 'unshareable': {
      const { response, reason } = answer
      if (miss.verbatim || response.status !== 200 || !asksForRange(visit.request))
        return answerUnstored(visit, miss, response, reason)
      if (!visit.origin.repeatable) return cutToRange(visit, answerUnstored(visit, miss, response, reason))
      discard(response.body)
      return askForRange(visit, miss, reason)
    }
  }
}
