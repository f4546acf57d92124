// Arguments: the server, its mail folder, and the tokens of the demo's admin and super admin.
import assert from "node:assert/strict";
import { browser, fill, look, mailedLink, newTab } from "./chromium.js";

const [base, mail, adminToken, superToken] = process.argv.slice(2);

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
assert.match(await founder.getByRole("row", { name: /^mails_per_day/ }).innerText(), /\s1\s+200\b/);
await look(founder, "limits-unconfirmed");

const colleague = await newTab(base);
await colleague.goto(await mailedLink(mail, "/org/invites/"));
await look(colleague, "invite");
await fill(colleague, { "Your name": "Col", password: "long enough" }, "Accept invite");
assert.equal(await colleague.getByRole("heading", { level: 1 }).textContent(), "Fran & Co");
await colleague.goto("/org/fran/admin");
assert.equal(new URL(colleague.url()).pathname, "/dashboard");
assert.match(await colleague.getByRole("status").textContent(), /do not have access/);

const admin = ["", "/invites", "/roles", "/teams", "/reporting-logins", "/audit", "/limits", "/settings"].map((tab) => `/org/acme/admin${tab}`);
for (const [token, paths] of [
  [null, ["/", "/sign-in", "/sign-up", "/forgot-password", "/reset-password", "/verify-email", "/waitlist"]],
  [adminToken, ["/dashboard", "/org", "/org/acme", ...admin]],
  [superToken, ["/super-admin", "/super-admin/users", "/super-admin/waitlist", "/org/acme/admin/limits"]],
]) {
  const page = await newTab(base, token);
  for (const path of paths) {
    assert.equal((await page.goto(path)).status(), 200);
    await look(page, `portal${path.replaceAll("/", "-")}`);
  }
}
await browser.close();
