// What the browser tests share. With ROWFENCE_SCREENSHOTS set, `look` saves pictures in that folder.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, readdirSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { chromium } from "playwright-core";

export const browser = await chromium.launch({
  executablePath: execFileSync("which", ["chromium"]).toString().trim(),
  args: ["--disable-background-networking", "--disable-component-update", "--disable-quic"],
});

/** A new person's tab. It fails on a request to another host, and on a break of the page's policy. */
export async function newTab(baseURL, token) {
  const context = await browser.newContext({ baseURL, viewport: { width: 1180, height: 720 } });
  if (token) await context.addCookies([{ name: "rowfence_session", value: token, url: baseURL }]);
  const page = await context.newPage();
  page.on("request", (request) => assert.ok(request.url().startsWith(baseURL), request.url()));
  page.on("console", (message) => assert.doesNotMatch(message.text(), /Content Security Policy/));
  return page;
}

/** Checks that the page fits a phone, and that each input has a label. */
export async function look(page, name) {
  for (const width of [375, 1180]) {
    await page.setViewportSize({ width, height: 720 });
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is wider than ${width}`);
    if (process.env.ROWFENCE_SCREENSHOTS) await page.screenshot({ path: `${process.env.ROWFENCE_SCREENSHOTS}/${name}-${width}.png`, fullPage: true });
  }
  const unlabelled = (inputs) => inputs.filter((input) => !input.labels.length && !input.ariaLabel).length;
  assert.equal(await page.locator("input:not([type=hidden]), select, textarea").evaluateAll(unlabelled), 0);
}

/** Fills the visible fields that have these labels, and presses the button. */
export async function fill(page, fields, button) {
  for (const [label, value] of Object.entries(fields)) await page.getByLabel(label).filter({ visible: true }).fill(value);
  await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: button }).click()]);
}

/** Waits for a mail in the folder with a link that has this path. */
export async function mailedLink(folder, path) {
  for (let tries = 0; tries < 600; tries++, await setTimeout(100)) {
    const mails = readdirSync(folder).filter((name) => name.endsWith(".eml")).map((name) => readFileSync(`${folder}/${name}`, "utf8"));
    const link = mails.join("\n").split(/\s/).find((word) => word.startsWith("http") && word.includes(path));
    if (link) return link;
  }
  throw new Error(`no link to ${path} was mailed`);
}
