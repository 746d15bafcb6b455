-- ARGV[2] is a tag. Returns 1 if it had a row.
local tag = ARGV[2]
local number = page_of(tag)
local page, header_bytes, row_bytes = load_page(number, #tag)
if type(page) == "number" then
    return page
end
local at = find(page, header_bytes, row_bytes, tag)
if not at then
    return 0
elseif #page > header_bytes + row_bytes then
    redis.call("HSET", key, number, page:sub(1, at - 1) .. page:sub(at + row_bytes))
    return 1
end
-- An empty page keeps its field, since the number of fields decides where a row is.
redis.call("HSET", key, number, "")
for other = 1, pages - 1 do
    if redis.call("HSTRLEN", key, (number + other) % pages) > 0 then
        return 1
    end
end
redis.call("UNLINK", key)
return 1
