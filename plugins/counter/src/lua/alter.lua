-- Replaces the schema ARGV[1] by ARGV[2] and returns 1, or returns what is there instead.
local schema = redis.call("GET", KEYS[1])
if schema ~= ARGV[1] then
    return schema
end
redis.call("SET", KEYS[1], ARGV[2], "KEEPTTL")
return 1
