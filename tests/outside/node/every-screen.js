// Looks at each kind of screen. Arguments: the server, and the tokens of an owner, a customer, a loan officer and a super admin.
import assert from "node:assert/strict";
import { browser, look, newTab } from "./chromium.js";
import { crawl } from "./crawl.js";

const [base, owner, customer, officer, operator] = process.argv.slice(2);
const seen = new Set();
for (const [token, start, wanted, least] of [
  [null, ["/", "/forgot-password", "/verify-email"], /./, 6],
  [owner, ["/dashboard"], /^\/(dashboard|org)(?!.*app\/(freight\/(?!orders|documents|customers|settings)|lending\/(?!loans|volume)))/, 60],
  [customer, ["/org/acme"], /^\/org\/acme\/app/, 15],
  [officer, ["/org/acme/app/lending/loans"], /^\/org\/acme\/app\/lending\/loans/, 5],
  [operator, ["/super-admin", "/org/acme/admin/limits"], /^\/super-admin/, 4],
]) {
  const page = await newTab(base, token);
  const count = await crawl(page, start, (path) => wanted.test(path), async (shape) => {
    assert.ok((await page.content()).length < 300_000, `${shape} is too large`);
    // One record of each list is enough, whatever its state.
    const name = shape.replace(/\/id [A-Z].*/, "/id").replaceAll(/[/ ]/g, "-");
    if (seen.has(name)) return;
    seen.add(name);
    await page.locator("main section").evaluateAll((all) => all.forEach((it) => it.querySelector("details")?.setAttribute("open", "")));
    await look(page, `screen${name}`);
  });
  assert.ok(count >= least, `only ${count} screens from ${start}`);
}
console.log(`${seen.size} screens`);
await browser.close();
