// @upstash/redis, with and without base64 and automatic pipelines. It never retries.

const assert = require("node:assert/strict");
const { Redis } = require("@upstash/redis");

const { UPSTASH_REDIS_REST_URL: url, UPSTASH_REDIS_REST_TOKEN: token } = process.env;
const TEXT = 'é "quoted" \\ \r\n \0 😀';
const same = assert.deepEqual;
const connect = (options) => new Redis({ url, token, retry: false, ...options });

async function dataTypes(redis) {
  for (const value of [TEXT, "OK", true, 1.5, { nested: [1, null] }, TEXT.repeat(20_000)]) {
    same(await redis.set("big", value, { ex: 100 }), "OK");
    same(await redis.get("big"), value);
  }
  same(await redis.set("big", "other", { nx: true }), null);
  same(await redis.mset({ a: 1, b: "OK" }), "OK");
  same(await redis.mget("a", "b", "none"), [1, "OK", null]);
  same(await redis.hset("hash", { f: TEXT, g: 1 }), 2);
  same(await redis.hgetall("hash"), { f: TEXT, g: 1 });
  same(await redis.zadd("scores", { member: "x", score: 1.5 }), 1);
  same(await redis.zrange("scores", 0, -1, { withScores: true }), ["x", 1.5]);
  same(await redis.xadd("stream", "1-1", { f: "v" }), "1-1");
  same(await redis.xrange("stream", "-", "+"), { "1-1": { f: "v" } });
  same(await redis.ping(), "PONG");
  same(await redis.publish("news", TEXT), 0);
  // It tries the hash first, and has to recognize NOSCRIPT.
  const script = redis.createScript(`return {${Math.random()} and 1, {ARGV[1]}}`);
  same(await script.exec(["a"], [TEXT]), [1, [TEXT]]);
  const keys = [];
  let cursor = "0";
  do {
    const [next, found] = await redis.scan(cursor);
    keys.push(...found);
    cursor = next;
  } while (cursor !== "0");
  same(keys.sort(), ["a", "b", "big", "hash", "scores", "stream"]);
  await assert.rejects(redis.flushall(), /NOPERM/);
  same(await redis.del(...keys), 6);
}

async function batches(redis) {
  same(await redis.pipeline().set("a", 1).incr("b").get("a").exec(), ["OK", 1, 1]);
  same(await redis.multi().set("{a}2", TEXT).incr("a").get("{a}2").exec(), ["OK", 2, TEXT]);
  await assert.rejects(redis.multi().incr("a").incr("b").exec(), /CROSSSLOT/);
  // Where these share a pipeline, the error must not spoil its neighbour.
  const [bad, good] = await Promise.allSettled([redis.lpop("a"), redis.incr("b")]);
  assert.match(bad.reason.message, /WRONGTYPE/);
  same(good.value, 2);
  same(await redis.del("a", "b", "{a}2"), 3);
}

async function countThroughUpgrades(redis) {
  for (let done = 0; !(await redis.exists("stop")); done += 500) {
    const wanted = Array.from({ length: 500 }, (_, index) => done + index + 1);
    const pipelines = redis.pipelineCounter;
    same(await Promise.all(wanted.map(() => redis.incr("n"))), wanted);
    same(redis.pipelineCounter, pipelines + 1);
  }
}

async function main() {
  for (const responseEncoding of ["base64", false]) {
    for (const enableAutoPipelining of [true, false]) {
      const redis = connect({ responseEncoding, enableAutoPipelining });
      await dataTypes(redis);
      await batches(redis);
    }
  }
  await countThroughUpgrades(connect());
  await assert.rejects(connect({ token: "app:wrong" }).ping(), /WRONGPASS/);
  console.log("passed");
}

main();
