import { discard } from '../../http/message.js'
import type { Fill } from '../collapse/fill.js'
import type { CacheContext } from '../context.js'
import { cutToRange, deliverEntry } from '../deliver/deliver.js'
import { answerComplete, answerFailure, answerUnstored, askForRange, type Miss } from '../deliver/miss.js'
import { asksForRange } from '../deliver/ranges.js'
import { answerStreaming } from '../deliver/streaming.js'
import type { Reply } from '../reply.js'

/** Answers the client whose request a fill was made with. It may have whatever the origin says. */
export async function lead(context: CacheContext, fill: Fill, miss: Miss): Promise<Reply> {
  // It stays even if its client leaves, since an unshareable body has nobody else to let go of it.
  void fill.waitingList.join(context.client)
  const answer = await fill.answer
  switch (answer.kind) {
    case 'complete':
      return answerComplete(context, miss, 'leader', answer)
    case 'arriving':
      return answerStreaming(context, miss, 'leader', fill, answer)
    case 'found': {
      const outcome = { forward: miss.forward, collapsed: true }
      return deliverEntry(context, answer.candidate.entry, { outcome, now: context.services.now() })
    }
    case 'failed':
      return answerFailure(context, miss, answer.error)
    case 'unshareable': {
      const { response, reason } = answer
      if (miss.verbatim || response.status !== 200 || !asksForRange(context.request))
        return answerUnstored(context, miss, response, reason)
      if (!context.origin.repeatable) return cutToRange(context, answerUnstored(context, miss, response, reason))
      discard(response.body)
      return askForRange(context, miss, reason)
    }
  }
}
