-- Grants a proxy tokens from a bucket, which is a hash with its level and each proxy's demand.
-- ARGV has the proxy's id, the rate, the bucket's size, what it wants, what it is asked for a second,
-- and the seconds since it last came. Returns the grant, and how many proxies have come lately.

---@param text any
---@return number
local function number(text)
    return tonumber(text) or 0
end

local REMEMBERED_SECONDS, BUSY_SECONDS = 10, 0.5
local id, rate, size = "proxy:" .. ARGV[1], number(ARGV[2]), number(ARGV[3])
local wanted, own_demand, seconds = number(ARGV[4]), number(ARGV[5]), number(ARGV[6])
local time = redis.call("TIME")
local now = number(time[1]) + number(time[2]) / 1e6

local level, demand, proxies = size, own_demand, 1
local fields = redis.call("HGETALL", KEYS[1])
for at = 1, #fields, 2 do
    local field = fields[at]
    local first, second = string.match(fields[at + 1], "(%S+) (%S+)")
    local amount, age = number(first), math.abs(now - number(second))
    if field == "level" then
        level = math.min(size, amount + rate * math.max(0, now - number(second)))
    elseif age > REMEMBERED_SECONDS then
        redis.call("HDEL", KEYS[1], field)
    elseif field ~= id then
        proxies = proxies + 1
        demand = demand + (age < BUSY_SECONDS and amount or 0)
    end
end

-- When tokens are short, whoever comes first must not take them all.
local share = demand > 0 and rate * seconds * own_demand / demand or wanted
local grant = math.floor(math.max(0, math.min(wanted, level, math.max(share, level - size / 2))))
local function noted(amount)
    return string.format("%.0f %.6f", amount, now)
end
redis.call("HSET", KEYS[1], "level", noted(level - grant), id, noted(own_demand))
redis.call("EXPIRE", KEYS[1], REMEMBERED_SECONDS + math.ceil(size / rate))
return { grant, proxies }
