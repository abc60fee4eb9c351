-- The load of scripts/soak, for wrk with one thread.
-- Arguments: the Authorization header, seconds of load, mean delay in ms, number of files, their size.
-- Prints one line: answers, wrong answers, socket errors, connections that finished, 99th percentile in ms.

local authorization, deadline, mean_delay, files, contents
local thread
wrong, finished = 0, 0

function setup(only)
  thread = only
end

function init(args)
  authorization, deadline = args[1], os.time() + tonumber(args[2])
  mean_delay, files, contents = tonumber(args[3]), tonumber(args[4]), string.rep("x", tonumber(args[5]))
  math.randomseed(tonumber(wrk.port))
end

-- wrk never reports a request that hangs. So after the deadline, each connection that gets its response
-- is counted as finished and sends no more requests.
function delay()
  if os.time() >= deadline then
    finished = finished + 1
    return 3600 * 1000
  end
  return math.random(2 * mean_delay)
end

function request()
  local headers, file, roll = { Authorization = authorization }, wrk.path .. math.random(files), math.random(100)
  if roll <= 70 then
    return wrk.format("GET", file, headers)
  elseif roll <= 85 then
    headers.Depth = "1"
    return wrk.format("PROPFIND", wrk.path, headers)
  end
  return wrk.format("PUT", file, headers, contents)
end

function response(status, _, body)
  if status < 200 or status > 299 or (status == 200 and body ~= contents) then
    wrong = wrong + 1
    if wrong <= 10 then
      io.stderr:write(("wrong answer: %d %s\n"):format(status, (body or ""):sub(1, 200)))
    end
  end
end

function done(summary, latency)
  local errors = summary.errors
  print(("result %d %d %d %d %d"):format(summary.requests, thread:get("wrong"),
    errors.connect + errors.read + errors.write + errors.timeout, thread:get("finished"),
    latency:percentile(99) / 1000))
end
