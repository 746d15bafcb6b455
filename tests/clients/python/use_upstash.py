"""upstash-redis, blocking and async, with and without base64. It never retries."""

import asyncio
import os

from upstash_redis import Redis
from upstash_redis.asyncio import Redis as AsyncRedis
from upstash_redis.errors import UpstashError

TEXT = 'é "quoted" \\ \r\n \0 😀'


def same(actual, expected):
    assert actual == expected, f"{actual!r} is not {expected!r}"


def fails(words, action):
    try:
        action()
    except UpstashError as error:
        assert words in str(error), error
    else:
        raise AssertionError(f"no error with {words!r}")


def data_types(redis):
    for value in [TEXT, "OK", "", TEXT * 20_000]:
        same(redis.set("big", value, ex=100), True)
        same(redis.get("big"), value)
    same(redis.set("big", "other", nx=True), False)
    same(redis.mset({"a": 1, "b": 2.5, "c": "OK"}), True)
    same(redis.mget("a", "b", "c", "none"), ["1", "2.5", "OK", None])
    same(redis.incrby("a", 2**62), 2**62 + 1)
    same(redis.hset("hash", values={"f": TEXT, "g": 1}), 2)
    same(redis.hgetall("hash"), {"f": TEXT, "g": "1"})
    same(redis.zadd("scores", {"x": 1.5, "y": 2}), 2)
    same(redis.zrange("scores", 0, -1, withscores=True), [("x", 1.5), ("y", 2.0)])
    same(redis.type("scores"), "zset")
    same(redis.ping(), "PONG")
    sha = redis.script_load("return {KEYS[1] and 1, {ARGV[1]}}")
    same(redis.evalsha(sha, keys=["a"], args=[TEXT]), [1, [TEXT]])
    cursor, keys = redis.scan(0)
    while cursor:
        cursor, more = redis.scan(cursor)
        keys += more
    same(sorted(keys), ["a", "b", "big", "c", "hash", "scores"])
    fails("WRONGTYPE", lambda: redis.incr("hash"))
    fails("NOPERM", redis.flushall)
    same(redis.delete(*keys), 6)


def batches(redis):
    same(redis.pipeline().set("a", 1).incr("b").get("a").exec(), [True, 1, "1"])
    same(redis.multi().set("{a}2", TEXT).incr("a").get("{a}2").exec(), [True, 2, TEXT])
    for batch in [redis.pipeline(), redis.multi()]:
        fails("WRONGTYPE", batch.get("a").lpop("a").exec)
    same(redis.delete("a", "b", "{a}2"), 3)


async def count_through_upgrades():
    async with AsyncRedis.from_env(rest_retries=0) as redis:
        done = 0
        while not await redis.exists("stop"):
            counts = await asyncio.gather(*(redis.incr("n") for _ in range(8)))
            same(sorted(counts), list(range(done + 1, done + 9)))
            done += 8


for encoding in ["base64", None]:
    with Redis.from_env(rest_encoding=encoding, rest_retries=0) as client:
        data_types(client)
        batches(client)
asyncio.run(count_through_upgrades())
fails("WRONGPASS", Redis(os.environ["UPSTASH_REDIS_REST_URL"], "app:wrong", rest_retries=0).ping)
print("passed")
