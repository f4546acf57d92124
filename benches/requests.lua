-- For wrk. Sends the requests in a file in turn, each as: method, path, token, body and Prefer, with tabs between.
-- With a second argument, each connection pauses for that many milliseconds on average.
local prepared, index, count = {}, 0, os.time() * 1e6
local fresh = string.rep("#", 16)

function init(arguments)
  for line in io.lines(arguments[1]) do
    local method, path, token, body, prefer = line:match("^(.-)\t(.-)\t(.-)\t(.-)\t(.*)$")
    has_fresh = body:find(fresh, 1, true)
    local headers = { ["Authorization"] = "Bearer " .. token, ["Content-Type"] = "application/json" }
    headers["Prefer"] = prefer ~= "" and prefer or nil
    prepared[#prepared + 1] = wrk.format(method, path, headers, body ~= "" and body or nil)
  end
  pause = tonumber(arguments[2])
  if not pause then delay = nil end
end

function request()
  index = index % #prepared + 1
  if not has_fresh then return prepared[index] end
  count = count + 1
  return (prepared[index]:gsub(fresh, string.format("%016.0f", count)))
end

function delay()
  return pause * 2 * math.random()
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"requests": %d, "rate": %f, "p99": %f, "failures": %d}', summary.requests,
    summary.requests / summary.duration * 1e6, latency:percentile(99) / 1000,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
