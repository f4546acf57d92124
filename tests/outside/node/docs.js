// Arguments: the server, and the token of the demo's admin.
import assert from "node:assert/strict";
import { browser, newTab } from "./chromium.js";

const [base, token] = process.argv.slice(2);
const page = await newTab(base);
const picture = (name, part) => process.env.ROWFENCE_SCREENSHOTS && part.screenshot({ path: `${process.env.ROWFENCE_SCREENSHOTS}/docs-${name}.png` });

await page.goto("/docs?audience=customer");
await page.locator(".opblock-tag").first().waitFor();
assert.deepEqual(await page.locator(".opblock-tag a").allTextContents(), ["customer-portal"]);

await page.goto("/docs");
await page.getByRole("button", { name: "Authorize" }).first().click();
await page.locator(".auth-container input").fill(token);
await picture("authorize", page);
await page.locator(".auth-btn-wrapper .authorize").click();
await page.locator(".auth-btn-wrapper .btn-done").click();

/** Sends an operation as the page fills it in, and gives the response. */
async function tryOut(tag, id, prepare = () => {}) {
  const heading = page.locator(`.opblock-tag[data-tag="${tag}"]`);
  await heading.click();
  const block = page.locator(`#operations-${tag}-${id}`);
  await block.locator(".opblock-summary-control").click();
  await block.getByRole("button", { name: "Try it out" }).click();
  await prepare(block);
  const [response] = await Promise.all([page.waitForResponse(/api\/v1/), block.getByRole("button", { name: "Execute" }).click()]);
  assert.ok(response.ok(), `${id}: ${await response.text()}`);
  await picture(id, block);
  await block.locator(".opblock-summary-control").click();
  await heading.click();
  return response;
}

assert.ok((await (await tryOut("freight", "getFreightOrders")).json()).length > 0);
await tryOut("freight", "postFreightOrders");
assert.ok((await (await tryOut("freight", "aggregateFreightOrders")).json())[0].count > 0);
await tryOut("freight", "importFreightOrders");
await tryOut("batch", "postBatch");
await tryOut("portal", "postPortalPages");
const file = { name: "a.pdf", mimeType: "application/pdf", buffer: Buffer.from("%PDF") };
const upload = await tryOut("freight", "postFreightDocuments", (block) => block.locator("input[type=file]").setInputFiles(file));
assert.equal((await upload.json()).fileName, "a.pdf");
const site = await tryOut("sites", "getSiteHome", (block) => block.getByPlaceholder("org").fill("acme"));
assert.equal(site.request().headers().authorization, `Bearer ${token}`);
await browser.close();
