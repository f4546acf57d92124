// Clicks twice and reloads on each kind of form that links lead to. The audit log must show at most one request for it, and
// the page must say the same after the reload. It prints the forms that did not go through, since one step may close
// another, and a later round tries those on a new database. Arguments: the server, and JSON.
import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { browser, clickTwice, newTab } from "./chromium.js";
import { crawl } from "./crawl.js";

const base = process.argv[2];
const { tokens, password, round, earlier, mismo } = JSON.parse(process.argv[3]);
/** The account's own test sends these, since each ends the session or needs a device. */
const LEFT_OUT = ["delete-account", "close", "require", "change-password", "confirm", "sign-out"];
/** These need what other forms make, or take away what they need, so they go last, in this order. */
const LAST = ["rotate", "restore", "decline", "withdraw", "hand-back", "void", "cancel", "merge", "purge", "unpublish", "suspend", "revoke", "remove", "delete"];

/** A loan's entries are hidden from an owner who does not hold it. */
async function audit(who, query) {
  const headers = { authorization: `Bearer ${who === "officer" ? tokens.officer : tokens.owner}`, "rowfence-org": "acme" };
  return (await fetch(`${base}/api/v1/audit?fields=id,requestId&action[ne]=access_denied&${query}`, { headers })).json();
}

/** Fills what is required, and changes one thing in a form that needs nothing. From the third round on, each makes other choices. */
function complete(form, { number, password: own, round: tries }) {
  form.closest("details")?.setAttribute("open", "");
  const known = { href: "/sign-up", src: "/a.png", url: "http://127.0.0.1:9/hook", resource: "/teams", value: "5000", days: "30", score: "700",
    "fields[0].label": "Why?", weight: "5", amount: "1", rate: "5", price: "9000", slug: `made-${number}`, name: `made_${number}` };
  const byType = { email: `made${number}@mail.example`, password: own, date: "2099-01-01", "datetime-local": "2099-01-01T00:00" };
  const inputs = [...form.querySelectorAll("input:not([type=hidden], [type=search], [type=file], [type=color]), select, textarea")];
  const isWanted = (input) => input.required || !input.value && ["fields[0].label", "resource", "loanId", "memberId", "driverId", "pickupDate", "rate", "name"].includes(input.name);
  const wanted = inputs.filter((input) => isWanted(input) && !input.value);
  const spare = inputs.find((input) => /^(text|textarea)$/.test(input.type) && !/permissions|expression|number/i.test(input.name)) ?? inputs.findLast((input) => input.type === "checkbox" && !input.checked && input.name !== "dryRun");
  for (const input of wanted.length ? wanted : [spare].filter(Boolean)) {
    if (input.options) input.selectedIndex = input.options.length - 1 - (Math.max(tries - 1, 0) * (wanted.indexOf(input) + 1)) % Math.max(input.options.length - 1, 1);
    else if (input.type === "checkbox") input.checked = true;
    else input.value = byType[input.type] ?? known[input.name] ?? `Made ${number}`;
  }
  return Boolean(form.querySelector("[type=file]"));
}

/** Each kind of form that links lead to, with whose it is. */
async function findForms() {
  const forms = new Map();
  for (const [who, start, wanted] of [
    ["owner", ["/dashboard"], /^\/(dashboard|org)(?!.*preview)/],
    ["customer", ["/org/acme"], /customer-portal/],
    ["carrier", ["/org/acme"], /carrier-portal/],
    ["officer", ["/org/acme"], /lending/],
    ["operator", ["/super-admin/waitlist", "/super-admin/users?q=loner", "/org/acme/admin/limits"], /^$/],
    ["guest", ["/sign-up", "/waitlist", "/forgot-password", "/verify-email", "/sites/acme"], /^$/],
  ]) {
    const page = tabs[who];
    await crawl(page, start, (path) => wanted.test(path), async (shape) => {
      for (const action of await page.locator("main form[method=post] [name=action], main [name=_form]").evaluateAll((all) => all.map((it) => it.value))) {
        const key = `${action === "block" ? shape : shape.split(" ")[0]} ${action}`;
        if (!LEFT_OUT.includes(action) && !forms.has(key)) forms.set(key, { key, who, action, url: page.url().slice(base.length) });
      }
    });
  }
  return [...forms.values()];
}

/** A browser sends a file again on a reload only if it is on disk. */
async function fileFor(page, url, number) {
  const path = `${folder}/rows.csv`;
  writeFileSync(path, `${/orders|quotes/.test(url) ? "origin" : "name"}\r\nImported ${number}\r\n`);
  if (url.includes("/loans/import")) return mismo;
  if (round > 0 && url.includes("_do=import")) writeFileSync(path, await (await page.request.get(url.replace("_do=import", "_do=export"))).body());
  return path;
}

/** Gives why the form did not go through, or nothing if it did. */
async function sendTwice({ key, who, action, url }, number) {
  const page = tabs[who];
  await page.goto(url);
  // The newest session and login are this test's own.
  const form = page.locator(`main form:has([name=action][value="${action}"], [name=_form][value="${action}"])`).nth(/^end-session|-login$/.test(action) ? 0 : -1);
  if (!(await form.count())) return "It is no longer offered.";
  if (await form.evaluate(complete, { number, password, round })) await form.locator("[type=file]").setInputFiles(await fileFor(page, url, number));
  if (!(await form.evaluate((own) => own.checkValidity()))) return "It has nothing to choose.";
  const [latest] = await audit(who, "limit=1");
  await clickTwice(page, form.locator("button").last());
  const alerts = await page.getByRole("alert").allTextContents();
  if (/^(create|rotate)-(key|login|webhook)|^share$/.test(action) && !url.includes("/app/")) assert.equal(await page.locator(".notice code").count(), 1, `${key} ${alerts}`);
  await page.reload();
  const requests = new Set((await audit(who, `limit=1000&id[gt]=${latest.id}`)).map((entry) => entry.requestId));
  assert.ok(requests.size <= (alerts.length ? 0 : 1), `${key} took effect ${requests.size} times, and said: ${alerts}`);
  assert.deepEqual(await page.getByRole("alert").allTextContents(), alerts, `${key} says something else after a reload`);
  return alerts.join(" ");
}

const tabs = {};
for (const who of [...Object.keys(tokens), "guest"]) tabs[who] = await newTab(base, tokens[who]);
const forms = round === 0 ? await findForms() : earlier;
assert.ok(round > 0 || forms.length >= 150, `only ${forms.length} forms were found`);
const rank = ({ action }) => LAST.findIndex((start) => action.startsWith(start));
const folder = mkdtempSync(`${tmpdir()}/rowfence-`);
const left = [];
for (const [number, form] of forms.toSorted((a, b) => rank(a) - rank(b) || b.key.length - a.key.length).entries()) {
  const why = await sendTwice(form, number);
  if (why) left.push({ ...form, why });
}
rmSync(folder, { recursive: true });
// Each of the portal's own kinds of form must go through in the first round.
const own = round === 0 ? forms.filter(({ key }) => !key.includes("/app/")) : [];
const done = new Set(own.filter(({ key }) => left.every((form) => form.key !== key)).map(({ action }) => action));
assert.deepEqual(own.filter(({ action }) => !done.has(action)), []);
console.log(JSON.stringify(left));
await browser.close();
