// Improves pages that work without it: a second click is ignored, unsaved edits are guarded, and a picker searches as you type.

/** A second click would discard the first's answer, which may show a secret once. */
for (const form of document.querySelectorAll("form[method=post]")) {
  let sentAt = -Infinity;
  form.addEventListener("submit", (event) => {
    if (event.timeStamp - sentAt < 10_000) event.preventDefault();
    else sentAt = event.timeStamp;
  });
}

for (const form of document.querySelectorAll("form[data-guarded]")) {
  let isUnsaved = false;
  form.addEventListener("input", () => (isUnsaved = true));
  form.addEventListener("submit", () => (isUnsaved = false));
  window.addEventListener("beforeunload", (event) => isUnsaved && event.preventDefault());
}

for (const search of document.querySelectorAll(".picker input")) {
  const select = search.parentElement.querySelector("select");
  const [blank, ...all] = select.options;
  let [timer, latest] = [0, 0];

  /** @type {(words: string) => Promise<HTMLOptionElement[]>} */
  const find = async (words) => {
    if (!search.dataset.source) return all.filter((option) => option.text.toLowerCase().includes(words.toLowerCase()));
    const answer = await fetch(`${search.dataset.source}&q=${encodeURIComponent(words)}`);
    return (await answer.json()).map((choice) => new Option(choice.label, choice.value));
  };

  /** @type {() => Promise<void>} */
  const update = async () => {
    const [words, turn] = [search.value.trim(), ++latest];
    const found = await find(words).catch(() => null);
    if (turn !== latest) return;
    const chosen = select.selectedOptions[0];
    const isKept = chosen?.value && !found?.some((option) => option.value === chosen.value);
    blank.dataset.text ??= blank.text;
    const summary = found?.length ? `${found.length} found` : "Nothing found";
    blank.text = found ? (words ? summary : blank.dataset.text) : "The search failed";
    select.replaceChildren(blank, ...(isKept ? [chosen] : []), ...(found ?? []));
    select.value = words && found?.length === 1 ? found[0].value : (chosen?.value ?? "");
  };

  search.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(update, 200);
  });
  search.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    select.focus();
  });
}
