-- The other arguments are tags. Returns for each its page's header and its row, or nothing.
local records = {}
for index = 2, #ARGV do
    local tag = ARGV[index]
    local page, header_bytes, row_bytes = load_page(page_of(tag), #tag)
    if type(page) == "number" then
        return page
    end
    local at = find(page, header_bytes, row_bytes, tag)
    records[index - 1] = at and page:sub(1, header_bytes) .. page:sub(at, at + row_bytes - 1) or ""
end
return records
