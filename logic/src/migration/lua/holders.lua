-- KEYS: the lock. ARGV[1]: a token. A holder whose lease is over may have left a write unmirrored.
local lock, own, time = KEYS[1], '@' .. ARGV[1], redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local fields, state, others = redis.call('HGETALL', lock), {}, 0
for i = 1, #fields, 2 do state[fields[i]] = fields[i + 1] end
for i = 1, #fields, 2 do
  local name = fields[i]
  if name:sub(1, 1) == '@' and name ~= own then
    if tonumber(fields[i + 1]) > now then
      others = others + 1
    else
      state.owed = name
      redis.call('HDEL', lock, name)
      redis.call('HSET', lock, 'owed', name)
    end
  end
end
