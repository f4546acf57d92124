// What the browser tests share. With ROWFENCE_SCREENSHOTS set, `look` saves pictures in that folder.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, readdirSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import axe from "axe-core";
import { chromium } from "playwright-core";

export const browser = await chromium.launch({
  executablePath: execFileSync("which", ["chromium"]).toString().trim(),
  args: ["--disable-background-networking", "--disable-component-update", "--disable-quic"],
});

/** A new person's tab. It fails on a request to another host, and on a break of the page's policy. */
export async function newTab(baseURL, token, options = {}) {
  const context = await browser.newContext({ baseURL, viewport: { width: 1180, height: 720 }, ...options });
  if (token) await context.addCookies([{ name: "rowfence_session", value: token, url: baseURL }]);
  const page = await context.newPage();
  page.on("request", (request) => assert.ok(request.url().startsWith(baseURL), request.url()));
  page.on("console", (message) => assert.doesNotMatch(message.text(), /Content Security Policy/));
  return page;
}

/** Checks that the page fits a phone, and that axe-core finds nothing serious: on a phone in the dark, and on a desk in the light. */
export async function look(page, name) {
  await page.evaluate(axe.source);
  for (const [width, colorScheme] of [[375, "dark"], [1180, "light"]]) {
    await page.setViewportSize({ width, height: 720 });
    await page.emulateMedia({ colorScheme });
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is wider than ${width}`);
    const serious = await page.evaluate(async () => {
      const { violations } = await window.axe.run({ iframes: false, preload: false, resultTypes: ["violations"] });
      return violations.filter(({ impact }) => ["serious", "critical"].includes(impact)).map(({ id, nodes }) => `${id}: ${nodes[0].html}`);
    });
    assert.deepEqual(serious, [], `${name} at ${width}: ${serious}`);
    if (process.env.ROWFENCE_SCREENSHOTS) await page.screenshot({ path: `${process.env.ROWFENCE_SCREENSHOTS}/${name}-${width}.png`, fullPage: true });
  }
}

/** Fills the visible fields that have these labels, and presses the button. */
export async function fill(page, fields, button) {
  await type(page, fields);
  await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: button }).click()]);
}

/** A choice is given by the start of its label, and a box by true. */
export async function type(page, fields) {
  for (const [label, value] of Object.entries(fields)) {
    const input = page.getByLabel(label).filter({ visible: true }).first();
    const options = await input.evaluate((own) => own.options && [...own.options].map((option) => option.text));
    if (options) await input.selectOption({ label: options.find((text) => text.startsWith(value)) ?? value });
    else if (value === true) await input.check();
    else await input.fill(value);
  }
}

/** Follows a link of the page itself, and not of its menu. */
export async function follow(page, name) {
  const link = page.getByRole("main").getByRole("link", { name, exact: typeof name === "string" }).first();
  await Promise.all([page.waitForEvent("load"), link.click()]);
}

/** Clicks again while the first click's request is on its way. */
export async function clickTwice(page, button) {
  const clicks = (own) => {
    own.click();
    window.setTimeout(() => own.click(), 10);
  };
  await Promise.all([page.waitForEvent("load"), button.evaluate(clicks)]);
}

/** Sends a form as an impatient person does, and checks what the page then says. */
export async function send(page, fields, button, notice) {
  await type(page, fields);
  await clickTwice(page, page.getByRole("button", { name: button, exact: true }));
  assert.deepEqual(await page.getByRole("alert").allTextContents(), []);
  assert.match(await page.getByRole("status").textContent(), notice);
  await page.reload();
  assert.deepEqual(await page.getByRole("alert").allTextContents(), []);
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
