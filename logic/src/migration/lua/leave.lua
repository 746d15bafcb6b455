-- ARGV[2..]: 'copied', 'owed' or 'unused', and the debt that was seen on entering.
if not state[own] then return 0 end
redis.call('HDEL', lock, own)
if ARGV[2] == 'owed' then
  state.owed = own
  redis.call('HSET', lock, 'owed', own)
elseif ARGV[2] == 'copied' and state.owed == ARGV[3] then
  state.owed = nil
  redis.call('HDEL', lock, 'owed')
end
if others == 0 and not state.owed then
  local is_wanted = (tonumber(state.wanted) or 0) > now
  if is_wanted then redis.call('PEXPIRE', lock, 1000) else redis.call('DEL', lock) end
end
return 1
