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
