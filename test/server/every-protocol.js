// Static imports, so that all of these have added their tests before the first one ends.
import './connections.test.js'
import './crosstalk.test.js'
import './framing.test.js'
import './listener.test.js'
import './tls.test.js'
import './uploads.test.js'
