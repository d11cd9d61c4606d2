-- Has wrk send the requests in a file, which are separated by NUL. An "@" in a request stands for its turn.
-- The arguments are the file, the first turn, the stride, and optionally the number of answers after which to stop.
local heads, tails, turn, stride = {}, {}, 0, 1

function init(args)
  for text in io.open(args[1]):read("*a"):gmatch("%Z+") do
    local at = text:find("@", 1, true)
    heads[#heads + 1] = at and text:sub(1, at - 1) or text
    if at then tails[#heads] = text:sub(at + 1) end
  end
  -- wrk asks for one request that it only inspects.
  turn, stride = tonumber(args[2]) - 2, tonumber(args[3])

  -- wrk is faster without a `response` function, so there is one only when answers must be counted.
  local left = tonumber(args[4] or "")
  if left then
    function response(status)
      if status >= 400 then
        io.stderr:write("An answer had the status ", status, ".\n")
        os.exit(1)
      end
      left = left - 1
      if left == 0 then os.exit(0) end
    end
  end
end

function request()
  turn = turn + 1
  local at = turn * stride % #heads + 1
  return tails[at] and heads[at] .. turn .. tails[at] or heads[at]
end

function done(summary, latency)
  local e = summary.errors
  print(string.format("RESULT %d %d %d %d %d", summary.requests, summary.duration, summary.bytes,
    e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(99)))
end
