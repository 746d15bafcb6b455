"""What applications do with redis-py. The argument is the protocol version."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis
from redis.backoff import NoBackoff
from redis.cache import CacheConfig
from redis.connection import CacheProxyConnection
from redis.retry import Retry

from support import (
    PATIENCE_SECONDS,
    SETUP,
    URL,
    same,
    wait_for_blocked_client,
    wait_for_upgrade,
    wait_until,
)

RESP3 = sys.argv[1] == "3"
CLUSTER_MODE = SETUP == "cluster-mode"


def connect(**options):
    if not RESP3:
        options["protocol"] = 2
    kind = redis.RedisCluster if CLUSTER_MODE else redis.Redis
    return kind.from_url(URL, retry=Retry(NoBackoff(), 0), **options)


def data(client):
    binary = bytes(range(256)) * 1024
    assert client.set("binary", binary, ex=1000)
    same(client.get("binary"), binary)
    same(client.hset("hash", mapping={"x": 1, "y": 2}), 2)
    same(client.hgetall("hash"), {b"x": b"1", b"y": b"2"})
    same(client.zadd("scores", {"ann": 1.5}), 1)
    same(client.zscore("scores", "ann"), 1.5)
    try:
        client.incr("hash")
    except redis.ResponseError as error:
        assert "WRONGTYPE" in str(error), error
    else:
        raise AssertionError("INCR accepted a hash")


def across_slots(client):
    # The cluster client refuses the plain forms by itself.
    mset = client.mset_nonatomic if CLUSTER_MODE else client.mset
    mget = client.mget_nonatomic if CLUSTER_MODE else client.mget
    assert mset({"a": 1, "b": 2, "c": 3})
    same(mget(["c", "missing", "a", "b"]), [b"3", None, b"1", b"2"])
    same(client.delete("a", "b", "c", "missing"), 3)


def pipeline_and_scan(client):
    keys = [b"item:%d" % number for number in range(200)]
    pipeline = client.pipeline(transaction=False)
    for key in keys:
        pipeline.set(key, key).get(key)
    same(pipeline.execute(), [reply for key in keys for reply in (True, key)])
    same(set(client.scan_iter("item:*")), set(keys))


def transaction(client, other):
    client.set("balance", 1)
    seen = []

    def double(pipeline):
        balance = int(pipeline.get("balance"))
        wait_for_upgrade()
        if not seen:
            other.set("balance", 5)
        seen.append(balance)
        pipeline.multi()
        pipeline.incrby("balance", balance)
        pipeline.get("balance")

    same(client.transaction(double, "balance"), [10, b"10"])
    same(seen, [1, 5])


def scripts(client):
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    same([add([key], [7]) for key in "abc"], [7, 7, 7])
    with client.lock("lock", timeout=1000) as lock:
        wait_for_upgrade()
        assert lock.owned()
    assert not lock.locked()


def publish_and_subscribe(client, other):
    with client.pubsub() as subscriber:

        def expect(kind, channel, payload):
            message = subscriber.get_message(timeout=PATIENCE_SECONDS)
            same((message["type"], message["channel"], message["data"]), (kind, channel, payload))

        subscriber.subscribe("news")
        expect("subscribe", b"news", 1)
        subscriber.psubscribe("sport.*")
        expect("psubscribe", b"sport.*", 2)
        for kind, channel in [("message", b"news"), ("pmessage", b"sport.chess")]:
            wait_for_upgrade()
            other.publish(channel, "hello")
            expect(kind, channel, b"hello")


def blocking(client, other):
    with ThreadPoolExecutor() as threads:
        popped = threads.submit(client.blpop, "jobs", PATIENCE_SECONDS)
        wait_for_blocked_client()
        wait_for_upgrade()
        other.rpush("jobs", "first")
        same(list(popped.result()), [b"jobs", b"first"])


def caching(other):
    # redis-py asks for Redis 7.4, though it uses nothing that the 7.0 of these tests lacks.
    CacheProxyConnection.MIN_ALLOWED_VERSION = "7.0.0"
    client = connect(protocol=3, cache_config=CacheConfig())
    other.set("cached", "old")
    same(client.get("cached"), b"old")
    wait_for_upgrade()
    with redis.Redis.from_url(URL) as observer:
        hits = observer.info("stats")["keyspace_hits"]
        same(client.get("cached"), b"old")
        same(observer.info("stats")["keyspace_hits"], hits)
    other.set("cached", "new")
    wait_until("the cached value is dropped", lambda: client.get("cached") == b"new")


def main():
    client, other = connect(), connect()
    client_id = client.client_id()
    data(client)
    across_slots(client)
    pipeline_and_scan(client)
    transaction(client, other)
    scripts(client)
    blocking(client, other)
    same(client.client_id(), client_id)
    # It comes after that check because redis-py closes a subscriber's connection.
    publish_and_subscribe(client, other)
    if RESP3:
        caching(other)
    print("passed")


main()
