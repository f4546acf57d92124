// Arguments: the server, its mail folder, and the token of the demo's admin.
import assert from "node:assert/strict";
import { browser, fill, follow, look, mailedLink, newTab } from "./chromium.js";

const [base, mail, adminToken] = process.argv.slice(2);

const founder = await newTab(base);
await founder.goto("/sign-up");
await fill(founder, { Name: "Fran", Email: "fran@mail.example", Password: "long enough" }, "Create account");
await fill(founder, { Email: "fran@mail.example", Password: "long enough" }, "Sign in");
await fill(founder, { "Org name": "Fran & Co", "Short name": "fran" }, "Create org");
await founder.getByRole("link", { name: "Invites" }).click();
await founder.getByLabel("Dispatcher").check();
await fill(founder, { Email: "col@mail.example" }, "Send invite");
assert.equal(await founder.evaluate(() => document.cookie), "");

await founder.getByRole("link", { name: "Limits" }).click();
assert.match(await founder.getByRole("row", { name: /^Mails per day/ }).innerText(), /\s1\s+200\b/);
await look(founder, "limits-unconfirmed");

const colleague = await newTab(base);
await colleague.goto(await mailedLink(mail, "/org/invites/"));
await look(colleague, "invite");
await fill(colleague, { "Your name": "Col", password: "long enough" }, "Accept invite");
assert.equal(await colleague.getByRole("heading", { level: 1 }).textContent(), "Fran & Co");
await colleague.goto("/org/fran/admin");
assert.equal(new URL(colleague.url()).pathname, "/dashboard");
assert.match(await colleague.getByRole("status").textContent(), /do not have access/);

// No colour that an org chooses may make its portal hard to read.
const owner = await newTab(base, adminToken);
for (const colour of ["#ffff00", "#000010", "#00ff80"]) {
  await owner.goto("/org/acme/app/portal/themes");
  await follow(owner, "Harbour");
  await follow(owner, "Edit");
  await fill(owner, { "Primary color": colour }, "Save");
  await owner.goto("/org/acme/app/freight/orders");
  assert.equal(await owner.evaluate(() => getComputedStyle(document.documentElement).getPropertyValue("--brand")), colour);
  await look(owner, `theme-${colour.slice(1)}`);
}

// On a phone the menu opens by the keyboard.
await owner.setViewportSize({ width: 375, height: 720 });
assert.equal(await owner.getByLabel("This org").isVisible(), false);
for (const key of ["Tab", "Tab", "Enter", "Tab"]) await owner.keyboard.press(key);
assert.equal(await owner.locator(":focus").textContent(), "Overview");
await browser.close();
