// Finds each kind of screen that someone can reach by links.

const IDS = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/g;

/** What makes two addresses the same screen. Records count as different if their rows show another state. */
function shapeOf(url, state) {
  const { pathname, searchParams } = new URL(url);
  const kept = ["_do", "new"].map((name) => searchParams.get(name));
  const parts = [...kept, ...["team", "block", "variant"].filter((name) => searchParams.get(name))];
  const path = pathname.replaceAll(IDS, "id").replace(/(pipeline|transitions)\/.*/, "$1/id");
  return [path, ...parts, parts.some(Boolean) || !path.endsWith("/id") ? "" : state].filter(Boolean).join(" ");
}

/** Calls `visit` with the shape of each screen, while the page shows it. */
export async function crawl(page, start, isWanted, visit) {
  const origin = await page.goto(start[0]).then((response) => new URL(response.url()).origin);
  const found = new Map(start.map((path) => [shapeOf(origin + path, ""), origin + path]));
  for (const [shape, url] of found) {
    const status = (await page.goto(url)).status();
    if (status !== 200) throw new Error(`${url} is linked to, and gave ${status}`);
    const links = await page.locator("a[href^='/'], iframe").evaluateAll((all) =>
      all.map((link) => [link.href ?? link.src, link.closest("tr")?.querySelector("td:first-child a") === link ? link.closest("tr").querySelector(".badge")?.textContent : null]));
    for (const [link, state] of links) {
      const isNew = !found.has(shapeOf(link, state)) && ![...found.values()].includes(link);
      if (isNew && isWanted(link.slice(origin.length)) && !/_do=(export|download)|\/api\//.test(link)) found.set(shapeOf(link, state), link);
    }
    await visit(shape);
  }
  return found.size;
}
