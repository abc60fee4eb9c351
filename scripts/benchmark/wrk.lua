-- No function runs for each request, since that would slow wrk down. wrk.py checks these totals.
function done(summary)
  local errors = summary.errors
  print(("result %d %d %d %d %d"):format(summary.requests, summary.bytes, summary.duration, errors.status,
    errors.connect + errors.read + errors.write + errors.timeout))
end
