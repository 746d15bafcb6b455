// What applications do with node-redis. The argument is the protocol version.

const { deepEqual, equal, rejects } = require("node:assert/strict");
const { createClient, createCluster, defineScript, WatchError } = require("redis");
const support = require("./support");

const { run, setup, strict, url, waitForBlockedClients, waitForUpgrade, waitUntil } = support;
const clusterMode = setup === "cluster-mode";
const resp3 = process.argv[2] === "3";

const add = defineScript({
  SCRIPT: "return redis.call('INCRBY', KEYS[1], ARGV[1])",
  NUMBER_OF_KEYS: 1,
  parseCommand(parser, key, amount) {
    parser.pushKey(key);
    parser.push(String(amount));
  },
});

function connect(extra) {
  const options = { scripts: { add }, ...(resp3 ? {} : { RESP: 2 }), ...extra };
  const socket = { reconnectStrategy: false };
  const client = clusterMode
    ? createCluster({
        ...options,
        rootNodes: [{ url }],
        defaults: { socket },
        maxCommandRedirections: 0,
      })
    : createClient({ ...options, url, socket });
  return strict(client).connect();
}

// The cluster client leaves commands about one connection or server to the client of a node.
function nodeOf(client) {
  return clusterMode ? client.nodeClient(client.masters[0]) : client;
}

async function data(client) {
  const large = "\r\n\0é".repeat(64 * 1024);
  equal(await client.set("large", large, { expiration: { type: "EX", value: 1000 } }), "OK");
  equal(await client.get("large"), large);
  equal(await client.hSet("hash", { x: 1, y: 2 }), 2);
  deepEqual({ ...(await client.hGetAll("hash")) }, { x: "1", y: "2" });
  equal(await client.zAdd("scores", { value: "ann", score: 1.5 }), 1);
  equal(await client.zScore("scores", "ann"), 1.5);
  await rejects(client.incr("hash"), /WRONGTYPE/);
}

async function acrossSlots(client) {
  equal(await client.mSet({ a: "1", b: "2", c: "3" }), "OK");
  deepEqual(await client.mGet(["c", "missing", "a", "b"]), ["3", null, "1", "2"]);
  equal(await client.del(["a", "b", "c", "missing"]), 3);
}

async function pipelineAndScan(client) {
  const keys = Array.from({ length: 200 }, (_, number) => `item:${number}`);
  const replies = await Promise.all(keys.flatMap((key) => [client.set(key, key), client.get(key)]));
  const expected = keys.flatMap((key) => ["OK", key]);
  deepEqual(replies, expected);

  const found = [];
  for await (const page of client.scanIterator({ MATCH: "item:*" })) {
    found.push(...page);
  }
  deepEqual(new Set(found), new Set(keys));
}

async function transaction(client, other) {
  const node = await nodeOf(client);
  await node.watch("balance");
  await waitForUpgrade(await nodeOf(other));
  await other.set("balance", "5");
  await rejects(node.multi().incr("balance").exec(), WatchError);

  await node.watch("balance");
  await waitForUpgrade(await nodeOf(other));
  deepEqual(await client.multi().incr("balance").get("balance").exec(), [6, "6"]);
}

async function scripts(client) {
  for (const key of ["a", "b", "c"]) {
    equal(await client.add(key, 7), 7);
  }
}

async function publishAndSubscribe(client, other) {
  const received = [];
  const listener = (message, channel) => received.push(`${channel} ${message}`);
  await client.subscribe("news", listener);
  await client.pSubscribe("sport.*", listener);
  await client.sSubscribe("shard", listener);
  await waitForUpgrade(await nodeOf(other));
  await other.publish("news", "one");
  await other.publish("sport.chess", "two");
  await other.sPublish("shard", "three");
  await waitUntil("the messages arrive", () => received.length >= 3);
  if (resp3) {
    equal(await client.get("missing"), null);
  }
  await client.unsubscribe("news");
  await client.pUnsubscribe("sport.*");
  await client.sUnsubscribe("shard");
  deepEqual(received.sort(), ["news one", "shard three", "sport.chess two"]);
}

async function blocking(client, other) {
  const popped = client.blPop("jobs", 0);
  await waitForBlockedClients(await nodeOf(other), 1);
  await waitForUpgrade(await nodeOf(other));
  await other.rPush("jobs", "first");
  deepEqual(await popped, { key: "jobs", element: "first" });
}

async function caching(_, other) {
  const client = await connect({ RESP: 3, clientSideCache: { ttl: 0 } });
  await other.set("cached", "old");
  equal(await client.get("cached"), "old");
  await waitForUpgrade(await nodeOf(other));
  equal(await client.get("cached"), "old");
  equal(client.clientSideCache.stats().hitCount, 1);
  await other.set("cached", "new");
  await waitUntil("the cached value is dropped", async () => (await client.get("cached")) === "new");
  await client.close();
}

run(async () => {
  const clients = [await connect(), await connect()];
  const ids = () => Promise.all(clients.map(async (client) => (await nodeOf(client)).clientId()));
  const before = await ids();
  for (const scenario of [
    data,
    acrossSlots,
    pipelineAndScan,
    transaction,
    scripts,
    publishAndSubscribe,
    blocking,
    ...(resp3 ? [caching] : []),
  ]) {
    console.log(scenario.name);
    await scenario(...clients);
  }
  deepEqual(await ids(), before);
  await Promise.all(clients.map((client) => client.close()));
});
