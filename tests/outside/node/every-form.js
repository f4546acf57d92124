// Clicks twice and reloads on each kind of form that links lead to. The audit log must show at most one request for it, and
// the page must not report a failure. Arguments: the server, the owner's token and password, and others' tokens.
import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { browser, clickTwice, newTab } from "./chromium.js";
import { crawl } from "./crawl.js";

const [base, owner, password, operator, customer, carrier] = process.argv.slice(2);
/** The account's own test sends these, since each ends the session or needs a device. */
const LEFT_OUT = ["delete-account", "close", "require", "change-password", "confirm", "sign-out"];
/** These need what other forms make, or take away what they need, so they go last, in this order. */
const LAST = ["rotate", "restore", "decline", "withdraw", "hand-back", "void", "cancel", "merge", "purge", "unpublish", "suspend", "revoke", "remove", "delete"];

async function audit(query) {
  const headers = { authorization: `Bearer ${owner}`, "rowfence-org": "acme" };
  return (await fetch(`${base}/api/v1/audit?fields=id,requestId&action[ne]=access_denied&${query}`, { headers })).json();
}

/** Fills what is required, and changes one thing in a form that needs nothing. */
function complete(form, { number, password: own }) {
  form.closest("details")?.setAttribute("open", "");
  const known = { href: "/sign-up", src: "/a.png", url: "http://127.0.0.1:9/hook", resource: "/teams", value: "5000", days: "30", score: "700",
    "fields[0].label": "Why?", weight: "5", amount: "1", rate: "5", price: "9000", slug: `made-${number}`, name: `made_${number}` };
  const byType = { email: `made${number}@mail.example`, password: own, date: "2099-01-01", "datetime-local": "2099-01-01T00:00" };
  const inputs = [...form.querySelectorAll("input:not([type=hidden], [type=search], [type=file], [type=color]), select, textarea")];
  const isWanted = (input) => input.required || !input.value && ["fields[0].label", "resource", "loanId", "memberId", "driverId", "pickupDate", "rate"].includes(input.name);
  const wanted = inputs.filter((input) => isWanted(input) && !input.value);
  const spare = inputs.find((input) => /^(text|textarea)$/.test(input.type) && !/permissions|expression/i.test(input.name)) ?? inputs.findLast((input) => input.type === "checkbox" && !input.checked && input.name !== "dryRun");
  for (const input of wanted.length ? wanted : [spare].filter(Boolean)) {
    if (input.options) input.selectedIndex = input.options.length - 1;
    else if (input.type === "checkbox") input.checked = true;
    else input.value = byType[input.type] ?? known[input.name] ?? `Made ${number}`;
  }
  return Boolean(form.querySelector("[type=file]"));
}

const forms = new Map();
for (const [token, start, wanted] of [
  [owner, ["/dashboard"], /^\/(dashboard|org)(?!.*preview)/],
  [customer, ["/org/acme"], /quotes/],
  [carrier, ["/org/acme"], /loads/],
  [operator, ["/super-admin/waitlist", "/super-admin/users?q=loner", "/org/acme/admin/limits"], /^$/],
  [null, ["/sign-up", "/waitlist", "/forgot-password", "/verify-email", "/sites/acme"], /^$/],
]) {
  const page = await newTab(base, token);
  await crawl(page, start, (path) => wanted.test(path), async (shape) => {
    for (const action of await page.locator("main form[method=post] [name=action], main [name=_form]").evaluateAll((all) => all.map((it) => it.value))) {
      const key = `${action === "block" ? shape : shape.split(" ")[0]} ${action}`;
      if (!LEFT_OUT.includes(action) && !forms.has(key)) forms.set(key, { page, action, url: page.url() });
    }
  });
}

const rank = ([, { action }]) => LAST.findIndex((start) => action.startsWith(start));
const outcomes = { done: [], refused: [], gone: [] };
const folder = mkdtempSync(`${tmpdir()}/rowfence-`);
for (const [number, [key, { page, action, url }]] of [...forms].toSorted((a, b) => rank(a) - rank(b) || b[0].length - a[0].length).entries()) {
  await page.goto(url);
  // The newest session and login are this test's own.
  const form = page.locator(`main form:has([name=action][value="${action}"], [name=_form][value="${action}"])`).nth(/^end-session|-login$/.test(action) ? 0 : -1);
  if (!(await form.count())) {
    outcomes.gone.push(key);
    continue;
  }
  if (await form.evaluate(complete, { number, password })) {
    // A browser sends a file again on a reload only if it is on disk.
    writeFileSync(`${folder}/rows.csv`, `${/orders|quotes/.test(url) ? "origin" : "name"}\r\nImported ${number}\r\n`);
    await form.locator("[type=file]").setInputFiles(`${folder}/rows.csv`);
  }
  if (!(await form.evaluate((own) => own.checkValidity()))) {
    outcomes.gone.push(key);
    continue;
  }
  const [latest] = await audit("limit=1");
  await clickTwice(page, form.locator("button").last());
  const alerts = await page.getByRole("alert").allTextContents();
  if (/^(create|rotate)-(key|login|webhook)|^share$/.test(action) && !url.includes("/app/")) assert.equal(await page.locator(".notice code").count(), 1, `${key} ${alerts}`);
  await page.reload();
  const requests = new Set((await audit(`limit=1000&id[gt]=${latest.id}`)).map((entry) => entry.requestId));
  assert.ok(requests.size <= (alerts.length ? 0 : 1), `${key} took effect ${requests.size} times, and said: ${alerts}`);
  assert.deepEqual(await page.getByRole("alert").allTextContents(), alerts, `${key} says something else after a reload`);
  outcomes[alerts.length ? "refused" : "done"].push([key, ...alerts].join(" "));
}
rmSync(folder, { recursive: true });
console.log(outcomes.done.length, outcomes.refused, outcomes.gone);
// Made-up values do not meet every rule of a module, and one step may close another. Each of the portal's own must go through.
const done = new Set(outcomes.done.filter((key) => !key.includes("/app/")).map((key) => key.split(" ").at(-1)));
assert.deepEqual([...forms].filter(([key, { action }]) => !key.includes("/app/") && !done.has(action)).map(([key]) => key), []);
assert.ok(outcomes.done.length >= 100, `only ${outcomes.done.length} forms went through`);
await browser.close();
