// Where the proxy is, and how to wait for it.

const assert = require("node:assert/strict");
const { setTimeout } = require("node:timers/promises");

const PATIENCE_MS = 50_000;
const { PROXY_URL: url, PROXY_SETUP: setup } = process.env;
assert(url && setup, "PROXY_URL and PROXY_SETUP must be set");
const { hostname: host, port } = new URL(url);

function fail(cause) {
  console.error(cause);
  process.exit(1);
}

// Makes it fatal for the client to report an error or to lose its connection.
function strict(client) {
  for (const event of ["error", "node error", "node-error", "reconnecting", "node-reconnecting"]) {
    client.on(event, (cause) => fail(new Error(`the client emitted "${event}"`, { cause })));
  }
  return client;
}

async function waitUntil(what, condition) {
  const deadline = performance.now() + PATIENCE_MS;
  while (!(await condition())) {
    assert(performance.now() < deadline, `gave up waiting until ${what}`);
    await setTimeout(5);
  }
}

async function infoNumber(client, section, field) {
  return Number(new RegExp(`^${field}:(\\d+)`, "m").exec(await client.info(section))[1]);
}

async function waitForUpgrade(client) {
  const generation = () => infoNumber(client, "proxy", "logic_generation");
  // The next one may have swapped already, and only not be announced yet.
  const wanted = (await generation()) + 2;
  await waitUntil("an upgrade", async () => (await generation()) >= wanted);
}

function waitForBlockedClients(client, count) {
  const blocked = () => infoNumber(client, "clients", "blocked_clients");
  return waitUntil("clients are blocked", async () => (await blocked()) >= count);
}

function run(main) {
  main().then(() => console.log("passed"), fail);
}

module.exports = {
  address: { host, port: Number(port) },
  run,
  setup,
  strict,
  url,
  waitForBlockedClients,
  waitForUpgrade,
  waitUntil,
};
