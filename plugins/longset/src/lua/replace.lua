-- Stores ARGV[2] if the set still has the SHA-1 in ARGV[1]. Returns 1 if it did.
local old = redis.pcall("GET", KEYS[1]) or ""
if type(old) ~= "string" or redis.sha1hex(old) ~= ARGV[1] then
    return 0
end
redis.call("SET", KEYS[1], ARGV[2], "KEEPTTL")
return 1
