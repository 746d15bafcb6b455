// What applications do with ioredis. The argument is the protocol version.

const { deepEqual, equal, rejects } = require("node:assert/strict");
const { once } = require("node:events");
const { Cluster, Redis } = require("ioredis");
const { address, run, setup, strict, waitForBlockedClients, waitForUpgrade } = require("./support");

const clusterMode = setup === "cluster-mode";
const protocol = process.argv[2] === "2" ? { protocol: 2 } : {};

async function connect() {
  const client = clusterMode
    ? new Cluster([address], {
        clusterRetryStrategy: null,
        retryDelayOnFailover: 0,
        retryDelayOnClusterDown: 0,
        retryDelayOnTryAgain: 0,
        redisOptions: protocol,
      })
    : new Redis({ ...address, ...protocol, retryStrategy: null, maxRetriesPerRequest: 0 });
  await once(strict(client), "ready");
  return client;
}

async function data(client) {
  const binary = Buffer.alloc(256 * 1024, "\r\n\0\xff", "latin1");
  equal(await client.set("binary", binary, "EX", 1000), "OK");
  deepEqual(await client.getBuffer("binary"), binary);
  equal(await client.hset("hash", { x: 1, y: 2 }), 2);
  deepEqual(await client.hgetall("hash"), { x: "1", y: "2" });
  await rejects(client.incr("hash"), /WRONGTYPE/);
}

async function acrossSlots(client) {
  equal(await client.mset({ a: 1, b: 2, c: 3 }), "OK");
  deepEqual(await client.mget("c", "missing", "a", "b"), ["3", null, "1", "2"]);
  equal(await client.del("a", "b", "c", "missing"), 3);
}

async function pipelineAndScan(client) {
  const keys = Array.from({ length: 200 }, (_, number) => `item:${number}`);
  const pipeline = client.pipeline();
  keys.forEach((key) => pipeline.set(key, key).get(key));
  const expected = keys.flatMap((key) => ["OK", key]).map((reply) => [null, reply]);
  deepEqual(await pipeline.exec(), expected);

  const [node] = clusterMode ? client.nodes("master") : [client];
  const pages = await node.scanStream({ match: "item:*" }).toArray();
  deepEqual(new Set(pages.flat()), new Set(keys));
}

async function transaction(client, other) {
  await client.watch("balance");
  await waitForUpgrade(other);
  await other.set("balance", 5);
  equal(await client.multi().incr("balance").exec(), null);

  await client.watch("balance");
  await waitForUpgrade(other);
  deepEqual(await client.multi().incr("balance").get("balance").exec(), [
    [null, 6],
    [null, "6"],
  ]);
}

async function scripts(client) {
  const lua = "return redis.call('INCRBY', KEYS[1], ARGV[1])";
  client.defineCommand("add", { numberOfKeys: 1, lua });
  for (const key of ["a", "b", "c"]) {
    equal(await client.add(key, 7), 7);
  }
}

async function publishAndSubscribe(client, other) {
  equal(await client.subscribe("news"), 1);
  equal(await client.psubscribe("sport.*"), 2);
  for (const [event, channel, expected] of [
    ["message", "news", ["news", "hello"]],
    ["pmessage", "sport.chess", ["sport.*", "sport.chess", "hello"]],
  ]) {
    const received = once(client, event);
    await waitForUpgrade(other);
    await other.publish(channel, "hello");
    deepEqual(await received, expected);
  }
  await client.unsubscribe();
  await client.punsubscribe();
}

async function blocking(client, other) {
  const popped = client.blpop("jobs", 0);
  await waitForBlockedClients(other, 1);
  await waitForUpgrade(other);
  await other.rpush("jobs", "first");
  deepEqual(await popped, ["jobs", "first"]);
}

run(async () => {
  const clients = [await connect(), await connect()];
  const ids = () => Promise.all(clients.map((client) => client.client("ID")));
  const before = await ids();
  for (const scenario of [
    data,
    acrossSlots,
    pipelineAndScan,
    transaction,
    scripts,
    publishAndSubscribe,
    blocking,
  ]) {
    console.log(scenario.name);
    await scenario(...clients);
  }
  deepEqual(await ids(), before);
  await Promise.all(clients.map((client) => client.quit()));
});
