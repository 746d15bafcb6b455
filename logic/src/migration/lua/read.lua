-- KEYS: the key. ARGV: 'dump' or 'plain', the most bytes, the name and series of the tickets.
-- Returns a form, a payload and an expiry.
local key, form = KEYS[1], ARGV[1]
-- The ticket was taken in the other pool. It is not among KEYS, since a cluster refuses a script
-- that has only some of its keys while their slot moves.
if redis.pcall('HGET', ARGV[3], 'series') == ARGV[4] then return { 'same', '', 0 } end
local kind = redis.call('TYPE', key).ok
if kind == 'none' then return { 'none', '', 0 } end
local payload
if form == 'dump' then payload = redis.call('DUMP', key)
elseif kind == 'string' then form, payload = 'SET', cmsgpack.pack({ redis.call('GET', key) })
elseif kind == 'list' then form, payload = 'RPUSH', cmsgpack.pack(redis.call('LRANGE', key, 0, -1))
elseif kind == 'set' then form, payload = 'SADD', cmsgpack.pack(redis.call('SMEMBERS', key))
elseif kind == 'hash' then form, payload = 'HSET', cmsgpack.pack(redis.call('HGETALL', key))
elseif kind == 'zset' then
  local items = redis.call('ZRANGE', key, 0, -1, 'WITHSCORES')
  for i = 1, #items, 2 do items[i], items[i + 1] = items[i + 1], items[i] end
  form, payload = 'ZADD', cmsgpack.pack(items)
else return { 'foreign', '', 0 } end
if #payload > tonumber(ARGV[2]) then return { 'large', '', 0 } end
return { form, payload, math.max(redis.call('PEXPIRETIME', key), 0) }
