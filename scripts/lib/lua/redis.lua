---@meta
-- What Redis gives a script, for the type checker.

---@type table<integer, string>
KEYS = {}
---@type table<integer, string>
ARGV = {}

redis = {}
---@param ... string|number
---@return any
function redis.call(...) end
---@param ... string|number
---@return any
function redis.pcall(...) end
---@param text string
---@return table
function redis.error_reply(text) end
---@param text string
---@return string
function redis.sha1hex(text) end

struct = {}
---@param format string
---@param ... string|number
---@return string
function struct.pack(format, ...) end
---@param format string
---@param bytes string
---@param from integer?
---@return any ...
function struct.unpack(format, bytes, from) end

cmsgpack = {}
---@param value table
---@return string
function cmsgpack.pack(value) end
---@param bytes string
---@return table
function cmsgpack.unpack(bytes) end
