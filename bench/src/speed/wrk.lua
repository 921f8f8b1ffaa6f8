-- Sends the requests in a file, one a line: a header's value, a tab, and a form if it is a POST. Checks every reply.

local thread

function setup(only)
  thread = only
end

function init(args)
  file = assert(io.open(args[1]))
  offset, repeats, success = tonumber(args[2]), args[3] == "again", args[5]
  head = " " .. wrk.path .. " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\n" .. args[4] .. ": "
  good, bad, refused, example, ran_out = 0, 0, 0, "", false
  file:seek("set", offset)
end

function request()
  local line = file:read("*l")
  if not line then
    ran_out = not repeats
    offset = file:seek("set", 0)
    line = file:read("*l")
  end
  offset = offset + #line + 1
  local tab = line:find("\t", 1, true)
  local value, form = line:sub(1, tab - 1), line:sub(tab + 1)
  if form == "" then return "GET" .. head .. value .. "\r\n\r\n" end
  return "POST" .. head .. value ..
    "\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: " .. #form .. "\r\n\r\n" .. form
end

function response(status, _, body)
  if status == 200 and body:find(success, 1, true) then
    good = good + 1
  else
    bad = bad + 1
    if status == 503 then refused = refused + 1 end
    example = status .. " " .. body:sub(1, 200):gsub('[%c"\\]', "'")
  end
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"good":%d,"bad":%d,"refused":%d,"lost":%d,"example":"%s","ranOut":%s,"offset":%d,"seconds":%f,"p50Ms":%f,"p99Ms":%f}',
    thread:get("good"), thread:get("bad"), thread:get("refused"),
    errors.connect + errors.read + errors.write + errors.timeout,
    thread:get("example"), tostring(thread:get("ran_out")), thread:get("offset"),
    summary.duration / 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end
