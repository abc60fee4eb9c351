-- Requests a list of files in order, and starts again at its end. wrk.py runs this, and checks the totals.
-- Arguments: a file that holds the paths with no separator, the length of each path, the index of the first
-- path to request, and the number of threads.

local threads_set_up = 0

function setup(thread)
  thread:set("thread_number", threads_set_up)
  threads_set_up = threads_set_up + 1
end

local paths, length, count, index, step, before_path, after_path

-- This must be quick: wrk starts each thread as soon as it is ready, and its clock only after the last.
function init(args)
  local file = assert(io.open(args[1], "rb"))
  paths = file:read("*a")
  file:close()
  length, step = tonumber(args[2]), tonumber(args[4])
  count, index = #paths / length, tonumber(args[3]) + thread_number
  before_path, after_path = wrk.format("GET", wrk.path .. "<path>"):match("(.*)<path>(.*)")
end

function request()
  local start = index % count * length
  index = index + step
  return before_path .. paths:sub(start + 1, start + length) .. after_path
end

function done(summary)
  local errors = summary.errors
  print(("result %d %d %d %d %d"):format(summary.requests, summary.bytes, summary.duration, errors.status,
    errors.connect + errors.read + errors.write + errors.timeout))
end
