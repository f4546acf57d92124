// Composes a page, has it approved, and publishes it. Arguments: the server, and the tokens of Globex's owner and editor.
import assert from "node:assert/strict";
import { browser, fill, follow, look, newTab, send } from "./chromium.js";

const [base, ...tokens] = process.argv.slice(2);
const [owner, editor, guest] = await Promise.all([...tokens, null].map((token) => newTab(base, token)));
const unfold = (page, summary) => page.locator("main summary", { hasText: summary }).first().click();
const preview = () => owner.frameLocator("iframe").locator("main").innerText();

await owner.goto("/org/globex/composer");
await unfold(owner, "New page");
await send(owner, { Title: "Careers", Address: "careers", Anyone: true }, "Create page", /created/);
await follow(owner, "Heading");
await send(owner, { Text: "Drive with <us>" }, "Add block", /saved/);
await follow(owner, "Text");
await unfold(owner, "Who sees it");
await look(owner, "composer-new-block");
await send(owner, { Text: "For the desk alone.", Billing: true }, "Add block", /saved/);
await follow(owner, "Button");
await fill(owner, { Text: "Apply", Link: "javascript:1" }, "Add block");
assert.match(await owner.getByRole("alert").textContent(), /^“Link” must be/);
assert.equal(await owner.getByLabel("Text").inputValue(), "Apply");
await send(owner, { Link: "/sign-up" }, "Add block", /saved/);
await owner.getByLabel("Text").pressSequentially("!");
const [warning] = await Promise.all([owner.waitForEvent("dialog").then((dialog) => dialog.accept().then(() => dialog.type())), owner.reload()]);
assert.equal(warning, "beforeunload");
await send(owner, {}, "Move up", /moved/);
await follow(owner, "Form");
await send(owner, { Question: "Years on the road?", Answer: "A number" }, "Add block", /saved/);
await look(owner, "composer-editor");

assert.match(await preview(), /^Drive with <us>\s+Apply\s+Years.*For the desk alone\.$/s);
for (const [viewer, isShown] of [["A guest", false], ["Dispatcher", false], ["Billing", true]]) {
  await fill(owner, { "View as": viewer }, "Show");
  assert.equal((await preview()).includes("For the desk"), isShown, viewer);
}

assert.equal(await owner.getByRole("button", { name: "Publish" }).count(), 0);
assert.equal((await guest.goto("/sites/globex/careers")).status(), 404);
await editor.goto("/org/globex/composer");
await follow(editor, "Careers");
await send(editor, {}, "Approve this version", /approval is recorded/);
await follow(owner, "Publishing");
await look(owner, "composer-publishing");
await send(owner, {}, "Publish", /published/);

await guest.reload();
assert.doesNotMatch(await guest.locator("main").textContent(), /For the desk/);
await guest.getByLabel("Years").fill("12");
await guest.getByLabel("Your email").fill("gil@mail.example");
await fill(guest, {}, "Send");
await follow(owner, "Submissions");
assert.match(await owner.getByRole("table").innerText(), /Years on the road\?.*gil@mail\.example\s+12/s);
await follow(owner, "Analytics");
assert.match(await owner.getByRole("img", { name: "Conversions by day" }).textContent(), /: 1\b/);
await follow(owner, "Versions");
assert.match(await owner.getByRole("row", { name: /^Form/ }).innerText(), /Added.*Years on the road/s);
assert.equal(await owner.locator("iframe").count(), 2);
await look(owner, "composer-versions");
await browser.close();
