-- Reading and writing the cells of a row. Lua's numbers have 53 bits, so a count is two halves
-- of 32 bits, and is moved in pieces of at most that.
local HALF, PADDING = 2 ^ 32, "\0\0\0\0\0"

---@param row string
---@param at integer a position in bits
---@param bits integer
---@return number
local function peek(row, at, bits)
    if bits <= 0 then
        return 0
    end
    local window = struct.unpack("<I5", row .. PADDING, math.floor(at / 8) + 1)
    return math.floor(window / 2 ^ (at % 8)) % 2 ^ bits
end

-- The caller sees to it that the sum stays within its piece.
---@param row string
---@param at integer a position in bits
---@param amount number
---@return string
local function bump(row, at, amount)
    if amount == 0 then
        return row
    end
    local byte = math.floor(at / 8)
    local sum = struct.unpack("<I5", row .. PADDING, byte + 1) + amount * 2 ^ (at % 8)
    return (row:sub(1, byte) .. struct.pack("<I5", sum) .. row:sub(byte + 6)):sub(1, #row)
end

---@param row string
---@param at integer
---@param bits integer
---@return number high
---@return number low
local function read_cell(row, at, bits)
    return peek(row, at + 32, bits - 32), peek(row, at, math.min(bits, 32))
end

---@class Layout
---@field at table<integer, integer> by column number, where its cell starts in a row, in bits
---@field bits table<integer, integer> by column number
---@field row_bytes integer
---@field [integer] integer the column numbers, in order

---@param header string
---@param tag_bytes integer
---@return Layout
local function layout_of(header, tag_bytes)
    local layout, at = { at = {}, bits = {} }, tag_bytes * 8
    for index = 1, header:byte(14) do
        local column, bits = struct.unpack("<I2B", header, 12 + 3 * index)
        layout[index], layout.at[column], layout.bits[column] = column, at, bits
        at = at + bits
    end
    layout.row_bytes = math.ceil(at / 8)
    return layout
end

-- Rewrites a page with the columns of `header`, each at least as wide as it was or as `wider` says.
---@param page string
---@param tag_bytes integer
---@param header string
---@param wider table<integer, integer>
---@return string
local function repack(page, tag_bytes, header, wider)
    local old, new = layout_of(page, tag_bytes), layout_of(header, tag_bytes)
    local parts = { header:sub(1, 14) }
    for index, column in ipairs(new) do
        local bits = math.max(new.bits[column], old.bits[column] or 0, wider[column] or 0)
        parts[index + 1] = struct.pack("<I2B", column, bits)
    end
    new = layout_of(table.concat(parts), tag_bytes)
    for from = 15 + 3 * #old, #page, old.row_bytes do
        local source = page:sub(from, from + old.row_bytes - 1)
        local row = source:sub(1, tag_bytes) .. ("\0"):rep(new.row_bytes - tag_bytes)
        for _, column in ipairs(new) do
            if old.at[column] ~= nil then
                local high, low = read_cell(source, old.at[column], old.bits[column])
                row = bump(bump(row, new.at[column], low), new.at[column] + 32, high)
            end
        end
        parts[#parts + 1] = row
    end
    return table.concat(parts)
end
