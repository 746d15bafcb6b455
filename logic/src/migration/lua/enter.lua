-- ARGV[2..]: the side, the lease in ms, the ms that the proxy has been in this handover.
-- Returns 'in', 'wait' or 'repair', and the debt that it saw.
local side = ARGV[2] or ''
local is_wanted = (tonumber(state.wanted) or 0) > now
-- Writes that took no lock may have followed an entry from before this handover.
local is_current = (tonumber(state.entered) or 0) >= now - ARGV[4]
local outcome = 'in'
if (state.side or side) == side then
  if is_wanted and not state[own] then return { 'wait', '' } end
elseif others > 0 or (state.owed and is_current) then
  redis.call('HSET', lock, 'wanted', now + 250)
  if others > 0 then return { 'wait', '' } end
  outcome = 'repair'
else
  redis.call('HDEL', lock, 'wanted')
end
if outcome == 'in' then redis.call('HSET', lock, 'side', ARGV[2], 'entered', now) end
redis.call('HSET', lock, own, now + ARGV[3])
redis.call('PEXPIRE', lock, 86400000)
return { outcome, state.owed or '' }
