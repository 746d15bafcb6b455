-- ARGV[2] is the length for a new set. Returns how many ids were new. If they do not fit, it
-- returns nil, or with an ARGV[3] the whole set.
if length == 0 then
    length = tonumber(ARGV[2]) --[[@as integer]]
end

---@param h1 number
---@param h2 number
---@param id string
---@return boolean placed
local function place(h1, h2, id)
    for n = 0, 127 do
        local at = (h1 + n * h2) % length
        local byte = control(at)
        if byte % 2 == 0 then
            change(at, byte + 1, id)
            return true
        elseif byte == 255 then
            break
        end
        change(at, byte + 2)
    end
    return false
end

local added = 0
for from = 1, #ARGV[1], 16 do
    local found, h1, h2, id = find(from)
    if not found then
        added = added + 1
        if (count + added) * 4 > length * 3 or not place(h1, h2, id) then
            return ARGV[3] and (redis.call("GET", key) or "")
        end
    end
end
if header == "" then
    -- Whole, because Redis doubles the allocation of a string that SETRANGE extends.
    local slots = ("\0"):rep(9):rep(length)
    redis.call("SET", key, "LSET" .. struct.pack("<I4I4I4", 1, length, 0) .. slots)
end
commit(added)
return added
