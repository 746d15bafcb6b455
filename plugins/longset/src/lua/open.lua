-- Starts every script that works on slots. A missing key gives a length of 0.
local key = KEYS[1]
local header = redis.pcall("GETRANGE", key, "0", "15")
if type(header) == "table" then
    return header
end
local length, count = 0, 0
if #header == 16 and header:sub(1, 8) == "LSET\1\0\0\0" then
    length, count = struct.unpack("<I4I4", header, 9)
end
local size = redis.call("STRLEN", key)
if (length < 2 or size ~= 16 + 9 * length) and redis.call("EXISTS", key) == 1 then
    return redis.error_reply("WRONGTYPE the key holds a string that is not a longset")
end

-- Each slot is read once. Changes stay here until `commit`, so a refusal writes nothing.
---@type table<integer, integer>, table<integer, string>
local controls, ids = {}, {}

---@param at integer
---@return integer control
local function control(at)
    if not controls[at] then
        local slot = header == "" and "\0" or redis.call("GETRANGE", key, 16 + 9 * at, 24 + 9 * at)
        controls[at], ids[at] = slot:byte(), slot:sub(2)
    end
    return controls[at]
end

-- ARGV[1] has 16 bytes for each id: the id, then its mix.
---@param from integer where in ARGV[1] the id starts
---@return integer? probes how many slots come before the id's, if it is a member
---@return integer h1
---@return integer h2
---@return string id
local function find(from)
    local id, low, high = struct.unpack("<c8I4I4", ARGV[1], from)
    local h1, h2 = low % length, 1 + high % (length - 1)
    for n = 0, 127 do
        local at = (h1 + n * h2) % length
        local byte = control(at)
        if byte % 2 == 1 and ids[at] == id then
            return n, h1, h2, id
        elseif byte < 2 then
            break
        end
    end
    return nil, h1, h2, id
end
