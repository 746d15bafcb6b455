-- ARGV[1] is a schema, whose epoch is filled in from the clock. Returns 1 if the name was free.
local now = redis.call("TIME")
local epoch = struct.pack("<I8", now[1] * 1000000 + now[2])
return redis.call("SETNX", KEYS[1], ARGV[1]:sub(1, 8) .. epoch .. ARGV[1]:sub(17))
