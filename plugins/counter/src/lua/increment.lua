-- ARGV[2] is a tag, ARGV[3] the header of a new page, and ARGV[4] a column's number and the
-- amount. Returns the new count's signed high half and its low half, or why nothing changed.
local DROPPED, OVERFLOW, ROWS_TO_SPLIT = -3, -4, 32
local tag, header = ARGV[2], ARGV[3]
local column, add_low, add_high = struct.unpack("<I2I4i4", ARGV[4])
local number = page_of(tag)
local page = load_page(number, #tag)
if type(page) == "number" then
    return page
elseif page == "" then
    page = header
elseif struct.unpack("<I3", page, 10) < struct.unpack("<I3", header, 10) then
    page = repack(page, #tag, header, {})
end
local layout = layout_of(page, #tag)
if not layout.at[column] then
    return DROPPED
end

local header_bytes = 14 + 3 * #layout
local at, crowded = find(page, header_bytes, layout.row_bytes, tag), false
if not at then
    at, page = #page + 1, page .. tag .. ("\0"):rep(layout.row_bytes - #tag)
    crowded = #page - header_bytes > ROWS_TO_SPLIT * layout.row_bytes
end
local row = page:sub(at, at + layout.row_bytes - 1)
local old_high, old_low = read_cell(row, layout.at[column], layout.bits[column])
local low = (old_low + add_low) % HALF
local high = (old_high + HALF / 2) % HALF - HALF / 2 + add_high + (old_low + add_low - low) / HALF
if high < -HALF / 2 or high >= HALF / 2 then
    return OVERFLOW
end

-- Only a cell of 64 bits has a sign. Growing by whole bytes keeps repacking rare.
local needed = high < 0 and 64 or select(2, math.frexp(high > 0 and high * HALF or low))
if needed > layout.bits[column] then
    local row_index = math.floor((at - header_bytes - 1) / layout.row_bytes)
    page = repack(page, #tag, page, { [column] = math.ceil(needed / 8) * 8 })
    layout = layout_of(page, #tag)
    at = header_bytes + row_index * layout.row_bytes + 1
    row = page:sub(at, at + layout.row_bytes - 1)
end
row = bump(bump(row, layout.at[column], low - old_low), layout.at[column] + 32, high % HALF - old_high)
redis.call("HSET", key, number, page:sub(1, at - 1) .. row .. page:sub(at + #row))

-- Linear hashing: a crowded page makes the segment split the page whose turn it is.
if crowded then
    local split, split_header, row_bytes = load_page(pages - level, #tag)
    if type(split) == "string" then
        local stay, move = {}, {}
        for from = split_header + 1, #split, row_bytes do
            local stays = hash(split:sub(from, from + #tag - 1)) % (level * 2) < level
            table.insert(stays and stay or move, split:sub(from, from + row_bytes - 1))
        end
        ---@param rows string[]
        ---@return string
        local function page_with(rows)
            return #rows > 0 and split:sub(1, split_header) .. table.concat(rows) or ""
        end
        redis.call("HSET", key, pages - level, page_with(stay), pages, page_with(move))
    end
end
return { high, low }
