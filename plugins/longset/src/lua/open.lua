-- Starts every script that looks into a set. A missing key gives a length of 0.
local key = KEYS[1]
local header = redis.pcall("GETRANGE", key, "0", "15")
if type(header) == "table" then
    return header
end
-- luacheck: ignore count
local length, count = 0, 0
if #header == 16 and header:sub(1, 8) == "LSET\1\0\0\0" then
    length, count = struct.unpack("<I4I4", header, 9)
end
local size = redis.call("STRLEN", key)
if (length < 2 or size ~= 16 + 9 * length or count > length) and redis.call("EXISTS", key) == 1 then
    return redis.error_reply("WRONGTYPE the key holds a string that is not a longset")
end
