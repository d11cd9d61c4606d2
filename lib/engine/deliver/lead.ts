// Serves a leader: the client whose request started a fill. It may have the response even if that is unshareable.
import { discard } from '../../http/message.js'
import type { CacheContext } from '../context.js'
import type { Miss } from '../lookup/miss.js'
import type { Reply } from '../reply.js'
import type { FillResult } from '../store/fill-result.js'
import { cutToRange } from './deliver.js'
import { askForRange, deliverComplete, deliverFailure, deliverFound, deliverRefused } from './miss.js'
import { asksForRange } from './ranges.js'
import { deliverAsItArrives } from './streaming.js'

export function deliverToLeader(context: CacheContext, miss: Miss, result: FillResult): Reply | Promise<Reply> {
  switch (result.kind) {
    case 'complete':
      return deliverComplete(context, miss, 'leader', result)
    case 'streaming':
      return deliverAsItArrives(context, miss, 'leader', result)
    case 'found':
      return deliverFound(context, miss, result.candidate.entry)
    case 'failed':
      return deliverFailure(context, miss, result.error)
    case 'unshareable': {
      const { response, reason } = result
      const lacksRange = !miss.verbatim && response.status === 200 && asksForRange(context.request)
      if (!lacksRange) return deliverRefused(context, miss, response, reason)
      if (!context.origin.repeatable) return cutToRange(context, deliverRefused(context, miss, response, reason))
      discard(response.body)
      return askForRange(context, miss, reason)
    }
  }
}
