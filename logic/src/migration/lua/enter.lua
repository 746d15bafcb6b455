-- ARGV[2..]: the side, the lease in ms. Returns 'in', 'wait' or 'repair', and the debt that it saw.
local side, outcome = ARGV[2] or '', 'in'
local is_wanted = (tonumber(state.wanted) or 0) > now
if (state.side or side) == side then
  if is_wanted and not state[own] then return { 'wait', '' } end
elseif others > 0 or state.owed then
  redis.call('HSET', lock, 'wanted', now + 250)
  if others > 0 then return { 'wait', '' } end
  side, outcome = state.side or side, 'repair'
else
  redis.call('HDEL', lock, 'wanted')
end
redis.call('HSET', lock, 'side', side, own, now + ARGV[3])
redis.call('PEXPIRE', lock, 86400000)
return { outcome, state.owed or '' }
