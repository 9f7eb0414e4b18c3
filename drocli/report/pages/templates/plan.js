// The table of a plan: sorted, filtered and shown a page at a time. A line is a number that indexes the columns.

const PAGE_SIZE = 100;
const byId = (id) => document.getElementById(id);
const FORMATS = {
  quantity: (value) => (Number.isInteger(value) ? whole(value) : twoDecimals(value)),
  estimate: amount,
  money,
  share: formatter({ style: "percent", minimumFractionDigits: 1 }),
};
const nameColumn = { title: data.areOrders ? "Item" : "Series", kind: "name", values: data.names };
const columns = [nameColumn, ...data.columns];
const valuesOf = (title) => columns.find((each) => each.title === title)?.values ?? [];
const [orders, suppliers, stakes] = ["Order", "Supplier", "At stake"].map(valuesOf);
const everyLine = data.names.map((_, line) => line);
const { compare } = new Intl.Collator("en", { numeric: true });
const view = { column: nameColumn, direction: 1, sorted: everyLine, shown: everyLine, first: 0, open: null };

// Search ignores case and accents.
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
let searchable;

function sortBy(column, direction) {
  const { values, kind } = column;
  const order = {
    // The plan comes in the order of its names.
    name: (a, b) => a - b,
    text: (a, b) => compare(values[a], values[b]),
    time: (a, b) => values[a] - values[b] || (values[a] > values[b]) - (values[a] < values[b]),
  }[kind] ?? ((a, b) => values[a] - values[b]);
  const known = everyLine.filter((line) => values[line] != null).sort((a, b) => direction * order(a, b));
  Object.assign(view, { column, direction, sorted: known.concat(everyLine.filter((line) => values[line] == null)) });
  filter();
}

function filter() {
  const words = folded(byId("search").value).split(/\s+/).filter(Boolean);
  const [wanted, supplier, ordered] = [byId("flag").value, byId("supplier").value, byId("ordered").checked];
  if (words.length) {
    searchable ??= everyLine.map((k) => folded(`${data.names[k]} ${data.descriptions[k]} ${data.labels[k]} ${suppliers[k] ?? ""}`));
  }
  view.shown = view.sorted.filter(
    (line) =>
      (!wanted || data.flags[line].some((each) => wanted === "any" || each === wanted)) &&
      (!supplier || suppliers[line] === supplier) &&
      (!ordered || orders[line]) &&
      words.every((word) => searchable[line].includes(word)),
  );
  byId("filters").classList.toggle("in-use", Boolean(words.length || wanted || supplier || ordered));
  showPage(0);
}

function cellText({ kind, values }, line) {
  return values[line] == null ? "" : (FORMATS[kind] ?? String)(values[line]);
}

function tableRow(line) {
  const name = html("button", { class: "link", "data-line": line }, html("bdi", {}, data.names[line] || "The series"));
  const cell = (column) =>
    html(
      "td",
      { class: `${column.kind}${column.kind in FORMATS ? " figure" : ""}${column.values[line] === 0 ? " zero" : ""}` },
      column.kind === "flags" ? data.flags[line].map(flag) : cellText(column, line),
    );
  return html(
    "tr",
    { class: line === view.open && "chosen" },
    html("th", { scope: "row" }, name, " ", html("bdi", { class: "description" }, data.descriptions[line])),
    data.columns.map(cell),
  );
}

function showPage(first, size = PAGE_SIZE) {
  const [lines, total] = [view.shown.slice(first, first + size), view.shown.length];
  byId("table").tBodies[0].replaceChildren(filled(new DocumentFragment(), {}, lines.map(tableRow)));
  columns.forEach((column, k) => {
    const order = column !== view.column ? "none" : view.direction > 0 ? "ascending" : "descending";
    byId("table").tHead.rows[0].cells[k].setAttribute("aria-sort", order);
  });
  const part = total > size ? `${whole(first + 1)} to ${whole(first + lines.length)} of ` : "";
  const matching = total < everyLine.length ? ` matching, out of ${whole(everyLine.length)}` : "";
  byId("count").textContent = `${part}${whole(total)} ${total === 1 ? "line" : "lines"}${matching}`;
  byId("pager").hidden = total <= size;
  // A disabled button would drop the keyboard's focus.
  byId("earlier").ariaDisabled = first === 0;
  byId("later").ariaDisabled = first + size >= total;
  if (size === PAGE_SIZE) view.first = first;
}

function turnPage(by) {
  const first = view.first + by * PAGE_SIZE;
  if (first < 0 || first >= view.shown.length) return;
  showPage(first);
  byId("table").querySelector("tbody button").focus();
}

function heading(column) {
  const isFigure = column.kind in FORMATS;
  const start = isFigure || column.kind === "flags" ? -1 : 1;
  const click = () => sortBy(column, view.column === column ? -view.direction : start);
  return html("th", { scope: "col", class: isFigure && "figure" }, html("button", { click }, column.title));
}

// An item opens beside the table if there is room, and else over it. `list` is what Previous and Next go through.
const dialog = byId("item");
const roomy = matchMedia("screen and (min-width: 75rem)");
const buttonOf = (line, within) => within.querySelector(`[data-line="${line}"]`);

async function openItem(line, list, section) {
  Object.assign(view, { open: line, list, section });
  const details = await detailsOf(line);
  if (view.open !== line) return;
  const facts = data.columns
    .filter((each) => each.kind !== "flags" && each.values[line] != null)
    .map((each) => [each.title, cellText(each, line)]);
  const names = [data.names[line] || "The series", data.descriptions[line]];
  byId("item-name").replaceChildren(html("bdi", {}, names[0]), " ", html("bdi", { class: "description" }, names[1]));
  byId("item-details").replaceChildren(html("div", {}, itemView(details, facts, orders[line], valuesOf("On hand")[line])));
  byId("previous").ariaDisabled = line === list[0];
  byId("next").ariaDisabled = line === list.at(-1);
  markOpenLine();
  if (!dialog.open) roomy.matches ? dialog.show() : dialog.showModal();
  else if (!dialog.contains(document.activeElement)) byId("close").focus();
  dialog.scrollTop = 0;
  buttonOf(line, section)?.scrollIntoView({ block: "nearest" });
}

function markOpenLine() {
  for (const button of document.querySelectorAll("[data-line]")) {
    button.closest("tr, li").classList.toggle("chosen", +button.dataset.line === view.open);
  }
}

function step(by) {
  const place = view.list.indexOf(view.open) + by;
  if (!(place in view.list)) return;
  if (view.list === view.shown) showPage(place - (place % PAGE_SIZE));
  openItem(view.list[place], view.list, view.section);
}

dialog.addEventListener("close", () => {
  buttonOf(view.open, view.section)?.focus();
  view.open = null;
  markOpenLine();
});
document.addEventListener("keydown", ({ key }) => key === "Escape" && dialog.close());
document.addEventListener("click", ({ target }) => {
  const button = target.closest("[data-line]");
  if (!button) return;
  const section = button.closest("section");
  const listed = [...section.querySelectorAll("[data-line]")].map((each) => +each.dataset.line);
  openItem(+button.dataset.line, section.id === "lines" ? view.shown : listed, section);
});
const actions = {
  close: () => dialog.close(),
  previous: () => step(-1),
  next: () => step(1),
  earlier: () => turnPage(-1),
  later: () => turnPage(1),
  "all-flagged": () => {
    [byId("search").value, byId("supplier").value, byId("ordered").checked, byId("flag").value] = ["", "", false, "any"];
    sortBy(columns.find((each) => each.values === stakes) ?? nameColumn, stakes.length ? -1 : 1);
    byId("flag").focus();
    byId("lines").scrollIntoView();
  },
};
for (const [id, action] of Object.entries(actions)) byId(id)?.addEventListener("click", action);
byId("filters").addEventListener("input", filter);
// Paper has no pager, so it gets every line that matches. With an item open, it gets only that.
addEventListener("beforeprint", () => dialog.open || showPage(0, Infinity));
addEventListener("afterprint", () => dialog.open || showPage(view.first));

byId("table").tHead.append(html("tr", {}, columns.map(heading)));
filter();
