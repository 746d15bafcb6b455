-- KEYS: the tickets. ARGV: a token, the lifetime in ms.
redis.call('HSETNX', KEYS[1], 'series', ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[2])
redis.call('HINCRBY', KEYS[1], 'open', 1)
return { redis.call('HGET', KEYS[1], 'series'), redis.call('HINCRBY', KEYS[1], 'last', 1) }
