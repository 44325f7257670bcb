// Watches n2's status page in Chromium without ever reloading it, and kills the master and then n2 itself.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [url, oddNode, oddDatabase, masterProcess, ownProcess, screenshot] = process.argv.slice(2);

const browser = await chromium.launch({
  executablePath: execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
  args: ["gpu", "quic", "background-networking", "component-update", "sync"].map((part) => `--disable-${part}`),
});
try {
  const page = await browser.newPage({ viewport: { width: 1280, height: 720 } });
  page.setDefaultTimeout(90_000);
  /** @type {string[]} */
  const faults = [];
  page.on("dialog", (dialog) => faults.push(`a name has run: ${dialog.message()}`));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => ["error", "warning"].includes(message.type()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(`it has fetched ${request.url()}`));
  /** @type {(selector: string, hasText?: string | RegExp) => Promise<void>} */
  const see = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor({ state: "attached" });
  const count = (/** @type {string} */ selector) => page.locator(selector).count();

  await page.goto(url);
  await see("#verdict", "All 3 nodes are up");
  await see("#picture .node.master", "n1");
  await see("#commits b", /[1-9]/);
  await see("#latency_ms b", /[1-9]/);
  await see('#commits .line[d^="M"]');
  assert.deepEqual([await count(".link.carrying"), await count(".link.cut"), await count(".plot")], [2, 0, 4]);
  assert.deepEqual(await page.locator("#members td:first-child").allTextContents(), ["n1", "n2", oddNode]);

  await page.getByRole("link", { name: oddDatabase }).click();
  await see("#mode", "lazy-multi-master");
  assert.deepEqual([await page.textContent("#database"), await count(".node.peer")], [oddDatabase, 3]);
  await page.goBack();
  await see("#mode", "eager-master");

  process.kill(Number(masterProcess), "SIGKILL");
  await see("#verdict", "2 of 3 nodes up");
  await see("#picture .node.down", "n1");
  await see("#picture .node.master", "n2");
  await see(".link.flowing");
  await page.locator(".link.cut").nth(1).waitFor({ state: "attached" });
  await page.screenshot({ path: screenshot, fullPage: true });

  await page.setViewportSize({ width: 380, height: 720 });
  assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 380);
  assert.deepEqual([await count("img"), await count("script"), faults], [0, 1, []]);
  assert.doesNotMatch(await page.content(), /treasure/);

  process.kill(Number(ownProcess), "SIGKILL");
  await see("#trouble", "This node does not answer");
  await see("body.stale");
} finally {
  await browser.close();
}
