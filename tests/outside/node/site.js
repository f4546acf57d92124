// Arguments: the server, and the tokens of the demo's customer and technician.
import assert from "node:assert/strict";
import { browser, look, newTab } from "./chromium.js";

const [base, customer, technician] = process.argv.slice(2);
const guarded = ["Your latest orders", "For dispatch", "For senior IT staff"];

for (const [name, token, expected] of [["customer", customer, guarded[0]], ["technician", technician, guarded[2]], ["guest", null, undefined]]) {
  const page = await newTab(base, token);
  const requests = [];
  page.on("request", (request) => requests.push(request.url()));
  await page.goto("/sites/acme", { waitUntil: "networkidle" });
  assert.equal(requests.length, 1);
  const headings = await page.getByRole("heading").allTextContents();
  assert.deepEqual(headings.filter((heading) => guarded.includes(heading)), expected ? [expected] : []);
  await look(page, `site-${name}`);
  if (!token) {
    await page.getByLabel("Your name").fill("Gil");
    await page.getByLabel("Email").fill("gil@mail.example");
    await page.getByRole("button").click();
    assert.match(await page.getByRole("status").textContent(), /Thank you/);
  }
}
await browser.close();
