const words = new Intl.Collator(undefined, { numeric: true });
for (const head of document.querySelectorAll("th")) {
  head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const body = head.closest("table").tBodies[0];
    const order = (a, b) =>
      !a.textContent - !b.textContent || // Blanks go last either way.
      sign * (a.dataset.v ? a.dataset.v - b.dataset.v || 0 : words.compare(a.textContent, b.textContent));
    body.append(...[...body.rows].sort((a, b) => order(a.cells[head.cellIndex], b.cells[head.cellIndex])));
    for (const other of head.parentNode.cells) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  });
}
// A row stays if it has every word. A number must match whole, so that "line 1" does not find line 12.
const tokens = (text) => text.toLowerCase().match(/\d+(?:[.,]\d+)*|[\p{L}_]+/gu) ?? [];
for (const input of document.querySelectorAll(".filter input")) {
  const rows = [...document.getElementById(input.getAttribute("aria-controls")).tBodies[0].rows];
  const held = rows.map((row) => [...row.cells].flatMap((cell) => tokens(cell.textContent)));
  const fits = (own, word) => (/^\d+$/.test(word) ? own === word : own.includes(word));
  input.addEventListener("input", () => {
    const wanted = tokens(input.value);
    rows.forEach((row, k) => (row.hidden = !wanted.every((word) => held[k].some((own) => fits(own, word)))));
    const count = rows.filter((row) => !row.hidden).length;
    input.nextElementSibling.value = wanted.length ? `${count} of ${rows.length} rows` : "";
  });
}
