-- Follows slots.lua in the scripts that write.
---@type table<number, boolean>
local changed = {}

---@param at number
---@param byte integer
---@param id string?
local function change(at, byte, id)
    controls[at], ids[at], changed[at] = byte, id or ids[at], true
end

---@param added number
local function commit(added)
    for at in pairs(changed) do
        redis.call("SETRANGE", key, 16 + 9 * at, string.char(controls[at]) .. ids[at])
    end
    if added ~= 0 then
        redis.call("SETRANGE", key, "12", struct.pack("<I4", count + added))
    end
end
