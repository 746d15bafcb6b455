-- Returns how many of the ids were members.
local removed = 0
for from = 1, length > 0 and #ARGV[1] or 0, 16 do
    local probes, h1, h2 = find(from)
    if probes then
        removed = removed + 1
        for n = 0, probes - 1 do
            local at = (h1 + n * h2) % length
            change(at, controls[at] - 2)
        end
        local at = (h1 + probes * h2) % length
        change(at, controls[at] - 1, "\0\0\0\0\0\0\0\0")
    end
end
if removed > count then
    return redis.error_reply("WRONGTYPE the longset is damaged: it has more members than it counts")
end
commit(-removed)
return removed
