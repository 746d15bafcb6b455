-- Starts every script that works on a segment. ARGV[1] is the table's epoch in 8 bytes, or is
-- empty if the caller compares epochs itself.
local key, epoch = KEYS[1], ARGV[1]
local pages = redis.pcall("HLEN", key)
if type(pages) == "table" then
    return pages
end
---@cast pages integer
local DAMAGED, SUPERSEDED = -1, -2
-- The largest power of two that is at most the number of pages.
local level = 1
while level * 2 <= pages do
    level = level * 2
end

---@param tag string
---@return integer
local function hash(tag)
    return tonumber(redis.sha1hex(tag):sub(1, 7), 16) --[[@as integer]]
end

---@param tag string
---@return integer
local function page_of(tag)
    local number = pages > 1 and hash(tag) % (level * 2) or 0
    return number < pages and number or number % level
end

-- A page of an earlier table of this name reads as empty.
---@param number integer
---@param tag_bytes integer
---@return string|integer page or DAMAGED or SUPERSEDED
---@return integer header_bytes
---@return integer row_bytes
local function load_page(number, tag_bytes)
    ---@type string?
    local page = pages == 0 and "" or redis.call("HGET", key, number)
    if page == "" then
        return page, 0, 1
    elseif not page or #page < 14 or page:byte() ~= 1 then
        return DAMAGED, 0, 1
    elseif epoch ~= "" and page:sub(2, 9) ~= epoch then
        return struct.unpack("<I8", page, 2) < struct.unpack("<I8", epoch) and "" or SUPERSEDED, 0, 1
    elseif page:byte(13) ~= tag_bytes then
        return epoch == "" and "" or DAMAGED, 0, 1
    end
    local header_bytes, bits = 14 + 3 * page:byte(14) --[[@as integer]], 0
    for at = 17, header_bytes, 3 do
        bits = bits + (page:byte(at) or 0)
    end
    local row_bytes = tag_bytes + math.ceil(bits / 8)
    if #page <= header_bytes or (#page - header_bytes) % row_bytes ~= 0 then
        return DAMAGED, 0, 1
    end
    return page, header_bytes, row_bytes
end

---@param page string
---@param header_bytes integer
---@param row_bytes integer
---@param tag string
---@return integer? at where the row starts
local function find(page, header_bytes, row_bytes, tag)
    local at = page:find(tag, header_bytes + 1, true)
    while at and (at - header_bytes - 1) % row_bytes ~= 0 do
        at = page:find(tag, at + 1, true)
    end
    return at
end
