// The details of one line of a plan. `_Details` in plan.py writes what is read here.

const batches = new Map();

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (each) => each.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

async function detailsOf(line) {
  const batch = Math.floor(line / data.linesABatch);
  if (!batches.has(batch)) batches.set(batch, unpacked(data.batches[batch]));
  return (await batches.get(batch))[line % data.linesABatch];
}

const twoDecimals = formatter({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
const twoDigits = formatter({ maximumSignificantDigits: 2 });
const money = (value) => (value && Math.abs(value) < 0.1 ? twoDigits(value) : twoDecimals(value));
const timeOf = (period) => data.times[period];
const indices = (values, first = 0) => values.map((_, k) => first + k);

function flag(name) {
  return html("span", { class: `flag ${name}` }, data.flagNames[name]);
}

function figuresTable(caption, titles, rows, chosen) {
  const row = ([first, ...rest], k) =>
    html(
      "tr",
      { class: k === chosen && "chosen" },
      html("th", { scope: "row" }, html("bdi", {}, first)),
      rest.map((each) => html("td", { class: "figure" }, each)),
    );
  const head = titles.map((each, k) => html("th", { scope: "col", class: k > 0 && "figure" }, each));
  return html(
    "table",
    {},
    caption && html("caption", {}, caption),
    html("thead", {}, html("tr", {}, head)),
    html("tbody", {}, rows.map(row)),
  );
}

// A chart, what it says in words, and its figures for those who cannot see it.
function explained(spec, words, titles, rows) {
  const summary = html("summary", { "aria-label": `Figures: ${spec.title}` }, "Figures");
  const figures = html("details", {}, summary, figuresTable("", titles, rows));
  return html("div", { class: "view" }, chart({ height: 180, ...spec }), words && html("p", {}, words), figures);
}

function bandLayers(x, [low, middle, high], name) {
  return [
    { kind: "band", tone: "own", name: `${data.band} range`, x, low, y: high },
    { kind: "line", tone: "own", name, x, y: middle },
  ];
}

function demandView({ name, stride, past, sales, soldOut, ahead, forecast }) {
  const layers = [
    { kind: "line", tone: "past", name: data.areOrders ? "sales" : "history", x: indices(past), y: sales },
    ...bandLayers(indices(ahead, past.length), forecast, "forecast"),
  ];
  if (soldOut.length) {
    layers.push({ kind: "points", tone: "alarm", name: "sold out", symbol: 4, x: soldOut, y: soldOut.map((k) => sales[k]) });
  }
  const rows = [
    ...ahead.map((each, k) => [timeOf(each), "", ...[1, 0, 2].map((j) => amount(forecast[j][k]))]).reverse(),
    ...past.map((each, k) => [timeOf(each), exact(sales[k]), "", "", ""]).reverse(),
  ];
  const title = `${data.areOrders ? "Sales" : name} by ${data.noun}, and the forecast`;
  return explained(
    { title, x: { labels: [...past, ...ahead].map(timeOf) }, y: { zero: true }, layers },
    stride > 1 && `Each point is the mean of ${stride} ${data.noun}s.`,
    ["From", "Actual", "Forecast", "Low", "High"],
    rows,
  );
}

function stockView({ stride, ends, stock, deliveries, runOut }, onHand) {
  // The first point is the count, and each later one the end of a period.
  const labels = ["now", ...ends.map(timeOf)];
  const place = (period) => 1 + ends.findIndex((end) => end >= period);
  const arriving = labels.map(() => null);
  for (const [period, units] of deliveries) arriving[place(period)] += units;
  const levels = stock.map((each) => [onHand, ...each]);
  const layers = bandLayers(indices(labels), levels, "median stock");
  if (deliveries.length) layers.unshift({ kind: "bars", tone: "rival-1", name: "deliveries", x: indices(labels), y: arriving });
  if (runOut != null && place(runOut)) layers.push({ kind: "rule", tone: "alarm", name: `runs out by ${timeOf(runOut)}`, x: [place(runOut)] });
  const listed = deliveries.slice(0, 6).map(([period, units]) => `${exact(units)} on ${timeOf(period)}`);
  const words = [
    listed.length ? `Deliveries, as promised: ${listed.join(", ")}${deliveries.length > 6 ? ", and more" : ""}.` : "No delivery is due.",
    stock[0].some((each) => each < 0) && "Below 0, customers are waiting.",
    stride > 1 && `There is a point for every ${stride} ${data.noun}s.`,
  ];
  return explained(
    { title: "Projected stock, with this order and no later one", x: { labels }, y: { zero: true }, layers },
    words.filter(Boolean).join(" "),
    ["End of", "Delivered", "Median", "Low", "High"],
    labels.map((label, k) => [label, exact(arriving[k]), ...[1, 0, 2].map((j) => amount(levels[j][k]))]),
  );
}

function histogramView({ name, edges, chances, until, arrival }) {
  // Bins of whole numbers have their edges halfway between two.
  const areCounts = edges.every((each) => Math.abs(each % 1) === 0.5);
  const ends = chances.map((_, k) => (areCounts ? [edges[k] + 0.5, edges[k + 1] - 0.5] : [edges[k], edges[k + 1]]));
  const text = (...values) => [...new Set(values.map(areCounts ? whole : amount))].join(" to ");
  const reaching = (share) => {
    let total = 0;
    return ends.find((_, k) => (total += chances[k]) >= share) ?? ends.at(-1);
  };
  const span = [...new Set(until.map(timeOf))].join(" to ");
  const title = arrival > until[1] ? `Demand until an order can arrive, on ${timeOf(arrival)}` : `${data.areOrders ? "Demand" : name} for ${span}`;
  const middles = ends.map(([low, high]) => (low + high) / 2);
  return explained(
    {
      title,
      x: { labels: middles.map((each) => text(each)) },
      y: { zero: true, percent: true },
      layers: [{ kind: "bars", tone: "own", x: indices(chances), y: chances }],
      height: 140,
    },
    `The chance of ${text(reaching(0.05)[0], reaching(0.95)[1])} is 90% or more.`,
    ["Amount", "Chance"],
    ends.map((each, k) => [text(...each), percent(chances[k])]),
  );
}

function optionsView(options, order) {
  const chosen = options.findIndex(([quantity]) => quantity === order);
  const cost = (option, j) => {
    const change = option[j] - (options[chosen]?.[j] ?? option[j]);
    const text = Math.abs(option[j]) < 0.1 ? twoDigits(change) : twoDecimals(change);
    return money(option[j]) + (change ? ` (${change > 0 ? "+" : ""}${text})` : "");
  };
  const rows = options.map((each, k) => [`${exact(each[0])}${k === chosen ? " (planned)" : ""}`, cost(each, 1), cost(each, 2)]);
  const isBeaten = options.some((each) => each[2] < options[chosen]?.[2]);
  return html(
    "div",
    { class: "view" },
    figuresTable("The cost of ordering less or more", ["Order", "Expected", "Worst case"], rows, chosen),
    isBeaten &&
      html("p", {}, "Another order looks cheaper on its own. The plan also weighs shared limits, and stock that stays beyond the periods served."),
  );
}

// `facts` are the line's cells in the table, as pairs of a title and a text.
function itemView(details, facts, order, onHand) {
  const { alerts, message, why, labels, pack, costs, decisions, outcomes } = details;
  const fact = ([name, text]) => html("div", {}, html("dt", {}, html("bdi", {}, name)), html("dd", {}, html("bdi", {}, text)));
  const options = outcomes[0]?.options ?? [];
  const all = details.sharesCosts ? ", for this and the other items together," : "";
  return [
    html("dl", { class: "facts" }, [...facts, ...(pack ? [["Pack", exact(pack)]] : []), ...labels].map(fact)),
    alerts.map(([name, text]) => html("p", {}, flag(name), " ", text)),
    why && html("p", { id: "why" }, why),
    message && html("p", {}, html("b", {}, "Note: "), message),
    decisions && figuresTable("", ["Decision", "Value"], decisions.map(([name, value]) => [name, exact(value)])),
    outcomes.flatMap((each) => [demandView(each), each.stock && stockView(each, onHand)]),
    options.length > 1
      ? optionsView(options, order)
      : costs && details.mayOrder && html("p", {}, `The expected cost${all} is ${money(costs[0])}, and ${money(costs[1])} in the worst case.`),
    outcomes.map(histogramView),
  ].flat();
}
