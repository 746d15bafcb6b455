-- KEYS: the key, its tickets. ARGV: the ticket's series and number, a form, a payload, an expiry.
local key, form, outcome = KEYS[1], ARGV[3], 'ok'
local tickets = redis.call('HMGET', KEYS[2], 'series', 'stored')
if tickets[1] ~= ARGV[1] then return 'late' end
if form ~= 'skip' and tonumber(ARGV[2]) > (tonumber(tickets[2]) or 0) then
  if form == 'dump' then
    outcome = redis.pcall('RESTORE', key, ARGV[5], ARGV[4], 'REPLACE', 'ABSTTL').err or 'ok'
  else
    redis.call('UNLINK', key)
    local items = form == 'none' and {} or cmsgpack.unpack(ARGV[4])
    for i = 1, #items, 1000 do redis.call(form, key, unpack(items, i, math.min(i + 999, #items))) end
    if ARGV[5] ~= '0' then redis.call('PEXPIREAT', key, ARGV[5]) end
  end
  if outcome == 'ok' then redis.call('HSET', KEYS[2], 'stored', ARGV[2]) end
end
if redis.call('HINCRBY', KEYS[2], 'open', -1) <= 0 then redis.call('DEL', KEYS[2]) end
return outcome
