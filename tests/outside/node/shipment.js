// A shipment from quote to paid invoice. Arguments: the server, and as JSON the email and password of each of its three people.
import assert from "node:assert/strict";
import { browser, fill, follow, look, newTab, send } from "./chromium.js";

const [base, accounts] = process.argv.slice(2);
const lane = "Eureka, CA → Bend, OR";

async function signIn([Email, Password], options) {
  const page = await newTab(base, null, options);
  await page.goto("/sign-in");
  await fill(page, { Email, Password }, "Sign in");
  await follow(page, "Acme");
  return page;
}
const [customer, dispatcher, carrier] = await Promise.all(JSON.parse(accounts).map((account) => signIn(account)));

async function open(page, list, record) {
  await Promise.all([page.waitForEvent("load"), page.getByLabel("This org").getByRole("link", { name: list, exact: true }).click()]);
  await follow(page, record);
}
async function step(page, action, fields, notice, button = action) {
  await follow(page, action);
  await look(page, `shipment-${action}`);
  await send(page, fields, button, notice);
}
const offers = (page) => page.locator("main > .heading .button").allTextContents();

await step(customer, "New quote", { Origin: "Eureka, CA", Destination: "Bend, OR", Weight: "38,000" }, /created/, "Create quote");
assert.deepEqual(await offers(customer), ["Decline"]);
await open(dispatcher, "Quotes", lane);
await step(dispatcher, "Price", { Price: "2,450.00" }, /now priced/);
await customer.reload();
assert.deepEqual(await offers(customer), ["Accept", "Decline"]);
await step(customer, "Accept", {}, /now accepted/);

await open(dispatcher, "Orders", lane);
await step(dispatcher, "New load", {}, /created/, "Create load");
await follow(dispatcher, "Offer");
await dispatcher.getByRole("searchbox").fill("cross");
await dispatcher.getByRole("option", { name: "1 found" }).waitFor({ state: "attached" });
await send(dispatcher, { Rate: "1975" }, "Offer", /now offered/);

await open(carrier, "Loads", lane);
assert.doesNotMatch(await carrier.locator("main").textContent(), /2,450/);
await step(carrier, "Accept", {}, /now accepted/);
await step(carrier, "Assign", { Driver: "Crossway driver 1", Equipment: "Unit 101" }, /done/);
await step(carrier, "Report pickup", {}, /now in transit/);
await step(carrier, "Report delivery", {}, /now delivered/);
await follow(carrier, "Upload document");
await carrier.getByLabel("File").setInputFiles({ name: "Signed “pod”.txt", mimeType: "text/plain", buffer: Buffer.from("Received") });
await send(carrier, { Kind: "Proof of delivery", Visibility: "Both" }, "Upload", /created/);

await open(dispatcher, "Orders", lane);
await step(dispatcher, "New invoice", {}, /created/, "Create invoice");
await step(dispatcher, "Issue", {}, /now issued/);
await step(dispatcher, "Record payment", { Reference: "ACH 77" }, /now paid/);

await open(customer, "Orders", lane);
assert.match(await customer.getByRole("row", { name: /^INV-/ }).innerText(), /Paid\s.*2,450\.00\s+0\.00/s);
assert.doesNotMatch(await customer.locator("main").textContent(), /1,975/);
const [download] = await Promise.all([customer.waitForEvent("download"), customer.getByRole("link", { name: "Download" }).click()]);
assert.equal(download.suggestedFilename(), "Signed “pod”.txt");
await look(customer, "shipment-paid");

// A picker searches with no script too, and keeps what else was typed. Enter sends the form, and not the search.
const plain = await signIn(JSON.parse(accounts)[1], { javaScriptEnabled: false });
await follow(plain, "New order");
await fill(plain, { Origin: "Kept", "Search the choices": "birch" }, "Find");
assert.deepEqual(await plain.getByLabel("Customer").locator("option").allTextContents(), ["", "Birch Hardware"]);
await plain.getByLabel("Customer").selectOption("Birch Hardware");
await Promise.all([plain.waitForEvent("load"), plain.getByLabel("Origin").press("Enter")]);
assert.equal(await plain.getByRole("heading", { level: 1 }).textContent(), "Kept");
await browser.close();
