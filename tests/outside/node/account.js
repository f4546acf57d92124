// One account, from a contested sign-up to its deletion. Arguments: the server, its mail folder, and a super admin's token.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { browser, fill, look, mailedLink, newTab } from "./chromium.js";

const [base, mail, superToken] = process.argv.slice(2);
const [email, password] = ["fran@mail.example", "long enough"];
const page = await newTab(base);
const open = (summary) => page.locator("summary", { hasText: summary }).click();
const says = async (words) => assert.match(await page.locator("main").textContent(), words);

/** RFC 6238, as an authenticator app does it. */
function codeOf(secret) {
  const bits = [...secret].map((letter) => "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567".indexOf(letter).toString(2).padStart(5, "0"));
  const key = Buffer.from(bits.join("").match(/.{8}/g).map((byte) => parseInt(byte, 2)));
  const step = Buffer.alloc(8);
  step.writeBigUInt64BE(BigInt(Math.floor(Date.now() / 30_000)));
  const mac = createHmac("sha1", key).update(step).digest();
  return String((mac.readUInt32BE(mac[19] & 15) & 0x7fffffff) % 1e6).padStart(6, "0");
}

for (const Password of ["a squatter's", password]) {
  await page.goto("/sign-up");
  await fill(page, { Name: "Fran", Email: email, Password }, "Create account");
}
await page.goto(await mailedLink(mail, "/verify-email"));
await look(page, "account-claimed-twice");
await fill(page, { Password: password }, "Confirm");
await fill(page, { Email: email, Password: password }, "Sign in");
await fill(page, { "Org name": "Fran & Co", "Short name": "fran" }, "Create org");
const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name: "Download" }).click()]);
assert.deepEqual([download.suggestedFilename(), await download.failure()], ["export.zip", null]);

await page.getByRole("link", { name: "Settings" }).click();
await open("Require it");
await look(page, "account-org-settings");
await fill(page, {}, "Require it now");
await look(page, "account-blocked");
await page.getByRole("link", { name: "Set up a second factor" }).click();
await fill(page, { "Your password": password }, "Go on");
await page.getByRole("textbox").fill("no code");
await fill(page, {}, "Turn it on");
await says(/The code is wrong/);
await look(page, "account-qr-code");
await page.getByRole("textbox").fill(codeOf(await page.locator(".codes").textContent()));
await fill(page, {}, "Turn it on");
await look(page, "account-recovery-codes");
const recoveryCodes = (await page.locator(".codes").textContent()).split("\n");
assert.equal(recoveryCodes.length, 10);

const operator = await newTab(base, superToken);
await operator.goto("/super-admin/users?q=fran");
await operator.locator("summary", { hasText: "Clear second factor" }).click();
await look(operator, "account-clear-factor");

await fill(page, {}, "Sign out");
await page.goto("/sign-in?next=/org/fran/admin/settings");
await fill(page, { Email: email, Password: password }, "Sign in");
await look(page, "account-code");
await fill(page, { Code: recoveryCodes[0] }, "Sign in");
for (const isRestored of [true, false]) {
  await page.goto("/org/fran/admin/settings");
  await open("Close");
  await fill(page, { "Your password": password }, "Close this org");
  await says(/Fran & Co is closed/);
  if (isRestored) await fill(page, {}, "Restore");
}
await open("Change email");
await look(page, "account-dashboard");
await fill(page, { "New email": "moved@mail.example", "Your password": password }, "Send a link");
await says(/on its way to the new address/);
await open("Delete account");
await fill(page, { "Your password": password }, "Delete my account");
await says(/Your account is deleted/);
await browser.close();
