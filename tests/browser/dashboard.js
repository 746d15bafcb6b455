// An operator's visit to the dashboard. tests/suite/dashboard/browser.rs starts the servers.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const http = require("node:http");
const readline = require("node:readline");
const { chromium } = require("playwright-core");

const setup = JSON.parse(process.env.SETUP);
const PATIENCE_MS = 60_000;
const answers = readline.createInterface({ input: process.stdin })[Symbol.asyncIterator]();

/** Asks the test for something. Returns the generation of each proxy, as the proxy itself says. */
async function ask(request) {
  console.log(request);
  return JSON.parse((await answers.next()).value);
}

const see = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor({ state: "attached" });
const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

async function logIn(page, password) {
  await page.getByLabel("Admin password").fill(password);
  await page.keyboard.press("Enter");
}

async function login(page) {
  await page.goto(setup.origin);
  await logIn(page, "a guess");
  await see(page, "#login-error", "password is wrong");
  assert(await page.locator("#app").isHidden());
  await logIn(page, setup.password);
  await see(page, "#health", "All up");

  const kept = await page.evaluate(() => [
    { ...localStorage },
    { ...sessionStorage },
    location.href,
    document.getElementById("password").value,
  ]);
  assert(!JSON.stringify(kept).includes(setup.password));
  assert.deepEqual(await page.context().cookies(), []);
  await page.reload();
  await see(page, "#health", "All up");
}

async function panels(page) {
  assert.equal(await page.locator(".slots rect").count(), 3);
  await see(page, "#tenants tr", /orders.* of 10k\/s.* of 1 GiB/);
  await see(page, "#commands td", "incr");
  await see(page, "#hot td", setup.key);
  await see(page, "#big tr", `${setup.key}bigorders97.`);
  await see(page, "#slow td", setup.key);
  await see(page, "#slow td", "orders/<b>bold</b>");

  const longer = page.waitForResponse(/api\/view\/300$/);
  await page.getByLabel("5 min", { exact: true }).check();
  assert.equal((await (await longer).json()).series.step, 2);
  await see(page, "#requests .legend b", /^[1-9].*\/s$/);
  await page.waitForFunction(() => /L.*L/.test(document.querySelector("#latency .line").getAttribute("d")));
  await page.locator("#requests .plot").hover();
  await see(page, "#requests .tooltip", /\d\d:\d\d:\d\dRequests .*\/s/);
}

async function keyboard(page) {
  await page.mouse.move(0, 0);
  await page.locator("#requests .plot").focus();
  await page.keyboard.press("Tab");
  await page.keyboard.press("End");
  const time = () => page.locator("#latency .tooltip time").textContent();
  const last = await time();
  await page.keyboard.press("ArrowLeft");
  assert.notEqual(await time(), last);
  await page.keyboard.press("Escape");
  assert.equal(await page.locator(".tooltip").count(), 0);

  const table = page.getByRole("group", { name: "Hot keys" });
  await table.focus();
  for (let refresh = 0; refresh < 2; refresh++) await page.waitForResponse(/api\/view/);
  assert(await table.evaluate((element) => element === document.activeElement), "a refresh took the focus");
}

async function change(page, verb, path) {
  await press(page, `${verb}…`);
  if (path) await page.getByLabel("Library").fill(path);
  await press(page, `${verb} 2 proxies`);
  await page.getByRole("button", { name: "Close" }).waitFor();
  const outcomes = await page.locator(".outcome").allTextContents();
  await press(page, "Close");
  return outcomes;
}

async function upgradeAndRollback(page) {
  assert(await page.locator("#rollback").isDisabled());
  await press(page, "Upgrade…");
  await press(page, "Cancel");
  const [refused, skipped] = await change(page, "Upgrade", `missing ${setup.library}`);
  assert(refused.startsWith("refused") && refused.includes(setup.library) && refused.includes("No such file"), refused);
  assert.equal(skipped, "not tried");
  assert.deepEqual(await ask("generations"), [1, 1]);

  const upgraded = await change(page, "Upgrade", setup.library);
  assert.equal(
    upgraded.filter((text) => /^upgraded Generation 2, version .* paused .*A restart would load/.test(text)).length,
    2,
    upgraded,
  );
  assert.deepEqual(await ask("generations"), [2, 2]);
  await see(page, "#requests .mark.upgrade text", "gen 2");
  await page.locator("#generations tr", { hasText: "active" }).filter({ hasText: setup.library }).nth(1).waitFor();

  const back = await change(page, "Roll back");
  assert.equal(back.filter((text) => text.startsWith("rolled back Generation 1,")).length, 2, back);
  assert.deepEqual(await ask("generations"), [1, 1]);
  await see(page, "#latency .mark.rollback text", "gen 1");
  await page.locator("#generations tr", { hasText: "rolled back by admin" }).nth(1).waitFor();
}

async function oneOfMany(page) {
  await page.getByLabel("Proxies to show").selectOption({ label: setup.proxies[1] });
  await see(page, "#tenants tr", " of 5k/s");
  await press(page, "Upgrade…");
  await page.getByLabel("Library").fill(setup.library);
  await press(page, "Upgrade 1 proxy");
  await press(page, "Close");
  assert.deepEqual(await ask("generations"), [1, 3]);
  await page.getByLabel("Proxies to show").selectOption({ label: "All 2 proxies" });
  await see(page, "#notices", "different code");
}

async function looks(page) {
  const background = () => page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);
  await press(page, "Switch between light and dark");
  assert.equal(await background(), light);

  await page.setViewportSize({ width: 360, height: 700 });
  await page.waitForFunction(() => document.documentElement.scrollWidth <= 360);
  await page.setViewportSize({ width: 1280, height: 720 });
}

async function namesStayText(page) {
  assert.equal(await page.evaluate(() => window.injected), undefined);
  assert.equal(await page.locator("#panels :is(script, img, bdi *), dialog :is(script, img)").count(), 0);
}

/** A page from another server on this host can neither frame the dashboard nor log in to it. */
async function anotherSite(context) {
  const server = http.createServer((_, response) =>
    response.setHeader("Content-Type", "text/html").end(`<iframe src="${setup.origin}"></iframe>`),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  const page = await context.newPage();
  const failure = page.waitForEvent("requestfailed");
  await page.goto(`http://127.0.0.1:${server.address().port}`);
  assert.equal((await failure).failure().errorText, "net::ERR_BLOCKED_BY_RESPONSE");
  const outcome = await page.evaluate(({ origin, password }) => {
    const request = {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ password }),
    };
    return fetch(`${origin}/api/session`, request).then(
      () => "answered",
      () => "blocked",
    );
  }, setup);
  assert.equal(outcome, "blocked");
  await page.close();
  server.close();
}

async function outages(page) {
  await ask("stop the second proxy");
  await see(page, "#notices", `${setup.proxies[1]} does not answer`);
  await see(page, "#health", "1 proxy not connected");
  await see(page, "#hot td", setup.key);

  await press(page, "Log out");
  await page.getByLabel("Admin password").waitFor();
  assert.doesNotMatch(await page.locator("body").textContent(), /orders|127\.0\.0\.1/);
  await logIn(page, setup.password);
  await see(page, "#hot td", setup.key);

  await ask("stop the dashboard");
  await see(page, "#notices", "respoolctl does not answer");
  assert(await page.locator("#upgrade").isDisabled());
}

async function main() {
  const browser = await chromium.launch({
    executablePath: setup.chromium,
    args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
  try {
    const context = await browser.newContext({ colorScheme: "light", reducedMotion: "reduce" });
    context.setDefaultTimeout(PATIENCE_MS);
    const page = await context.newPage();
    const [origins, faults] = [new Set(), []];
    page.on("request", (request) => origins.add(new URL(request.url()).origin));
    page.on("pageerror", (error) => faults.push(error.stack));
    // Breaches of the content security policy show here. Calls to the API are meant to fail at times.
    page.on(
      "console",
      (message) =>
        message.type() === "error" && !message.location().url.includes("/api/") && faults.push(message.text()),
    );

    for (const step of [login, panels, keyboard, upgradeAndRollback, oneOfMany, looks, namesStayText, outages]) {
      if (step === outages) await anotherSite(context);
      await step(page).catch(async (error) => {
        console.error(
          `${step.name} failed on this page:\n${await page.locator("body").innerText()}\n${faults.join("\n")}`,
        );
        throw error;
      });
    }
    assert.deepEqual(faults, []);
    assert.deepEqual([...origins], [setup.origin]);
  } finally {
    await browser.close();
  }
  await ask("passed");
}

main().then(
  () => process.exit(0),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
