-- Each slot is read once. Changes stay here until `commit`, so a refusal writes nothing.
---@type table<number, integer>, table<number, string>
local controls, ids = {}, {}

---@param at number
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
---@return number? probes how many slots come before the id's, if it is a member
---@return number h1
---@return number h2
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
