-- KEYS: the key. ARGV: the most bytes, or 0. Returns a digest of the value that does not depend on
-- its encoding, and the expiry.
local key, low, high = KEYS[1], 0.0, 0.0
local kind = redis.call('TYPE', key).ok
if kind == 'none' then return { '', 0 } end
if ARGV[1] ~= '0' and redis.call('MEMORY', 'USAGE', key) > tonumber(ARGV[1]) then
  return { 'large', 0 }
end
---@param hash string
---@param at integer
---@return number
local function bits(hash, at)
  return tonumber(hash:sub(at, at + 11), 16) or 0
end
---@param name string
---@param value string
local function add(name, value)
  local hash = redis.sha1hex(#name .. ':' .. name .. value)
  low, high = (low + bits(hash, 1)) % 2 ^ 48, (high + bits(hash, 13)) % 2 ^ 48
end
if kind == 'string' then
  local value = redis.call('GET', key)
  -- PFCOUNT is a read, but caches its result in the header.
  add('', value:sub(1, 4) == 'HYLL' and value:sub(1, 8) .. value:sub(17) or value)
elseif kind == 'list' then
  for i, item in ipairs(redis.call('LRANGE', key, 0, -1)) do add(tostring(i), item) end
elseif kind == 'set' then
  for _, item in ipairs(redis.call('SMEMBERS', key)) do add(item, '') end
elseif kind == 'hash' then
  local items = redis.call('HGETALL', key)
  for i = 1, #items, 2 do add(items[i], items[i + 1]) end
elseif kind == 'zset' then
  local items = redis.call('ZRANGE', key, 0, -1, 'WITHSCORES')
  for i = 1, #items, 2 do add(items[i], string.format('%.17g', items[i + 1] + 0)) end
elseif kind == 'stream' then
  for _, entry in ipairs(redis.call('XRANGE', key, '-', '+')) do
    add(entry[1], cmsgpack.pack(entry[2]))
  end
  local info = redis.call('XINFO', 'STREAM', key)
  for i = 1, #info, 2 do
    if info[i] == 'last-generated-id' then add('last', info[i + 1]) end
  end
  for _, group in ipairs(redis.call('XINFO', 'GROUPS', key)) do
    add('group ' .. group[2], group[6] .. ' ' .. group[8])
  end
else
  add('', redis.call('DUMP', key):sub(1, -11))
end
return { string.format('%s %.0f %.0f', kind, low, high), redis.call('PEXPIRETIME', key) }
