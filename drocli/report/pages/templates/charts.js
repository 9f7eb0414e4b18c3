// Charts in SVG, drawn again at each width so that their text keeps its size.
//
// A chart is {title, x, y, layers, height}. An axis may have a `title`, be in `percent`, or start from `zero`; with
// `labels`, its values are their indices. A layer has a `kind` from MARKS, a `tone` from the style sheet, a
// `name` for the legend, and arrays `x` and `y`, where null is a gap. A band runs from `low` up to `y`.

const LETTER_WIDTH = 6.8;
const PRINT_WIDTH = 400;
const SYMBOLS = [
  "M-5.5 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0", "M-5-5h10v10h-10z", "M0-6.5l6.5 6.5-6.5 6.5-6.5-6.5z",
  "M0-6l6.5 11h-13z", "M0 6l6.5-11h-13z", "M-2-6h4v4h4v4h-4v4h-4v-4h-4v-4h4z",
];

// The stretches of a layer between its gaps, as lists of indices.
function stretches(layer) {
  const found = [[]];
  layer.y.forEach((value, k) => (value == null ? found.push([]) : found.at(-1).push(k)));
  return found.filter((each) => each.length);
}

const MARKS = {
  line(layer, x, y) {
    return stretches(layer).map((own) => {
      const points = own.map((k) => `${x(layer.x[k])} ${y(layer.y[k])}`);
      if (own.length > 1) return svg("path", { d: `M${points.join("L")}` });
      return svg("circle", { cx: x(layer.x[own[0]]), cy: y(layer.y[own[0]]), r: 3 });
    });
  },
  band(layer, x, y) {
    return stretches(layer).map((own) => {
      // A band of one period still needs a width.
      const shifts = own.length > 1 ? [0] : [-5, 5];
      const edge = (values) => own.flatMap((k) => shifts.map((by) => `${x(layer.x[k]) + by} ${y(values[k])}`));
      return svg("path", { d: `M${[...edge(layer.y), ...edge(layer.low).reverse()].join("L")}z` });
    });
  },
  bars(layer, x, y) {
    const width = Math.max(2, Math.min(26, 0.6 * (x(1) - x(0))));
    return stretches(layer).flat().map((k) => {
      const [top, bottom] = [y(layer.y[k]), y(0)].sort((a, b) => a - b);
      return svg("rect", { x: x(layer.x[k]) - width / 2, y: top, width, height: bottom - top });
    });
  },
  points(layer, x, y) {
    return stretches(layer).flat().map((k) =>
      svg("path", { d: SYMBOLS[layer.symbol ?? 0], transform: `translate(${x(layer.x[k])} ${y(layer.y[k])})` }),
    );
  },
  // An upright line at each x. It needs no y.
  rule(layer, x, y) {
    return layer.x.map((each) => svg("path", { d: `M${x(each)} ${y.range[0]}V${y.range[1]}` }));
  },
};

function scale([low, high], range) {
  const place = (value) => +(range[0] + ((value - low) / (high - low)) * (range[1] - range[0])).toFixed(1);
  return Object.assign(place, { range });
}

// An axis of numbers, with about `count` ticks at multiples of 1, 2 or 5.
function numberAxis(axis, values, count) {
  const known = values.filter((each) => each != null).concat(axis.zero ? [0] : []);
  let [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 1];
  if (high - low <= 1e-9 * Math.abs(high)) [low, high] = high ? [high - Math.abs(high) / 10, high] : [0, 1];
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 5, 10].find((each) => each * power * count >= 0.8 * (high - low));
  const [first, last] = [Math.floor(low / step + 1e-9), Math.ceil(high / step - 1e-9)];
  const text = axis.percent ? percent : Math.max(-low, high) >= 1e5 ? compact : exact;
  const ticks = Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
  return { domain: [first * step, last * step], ticks: ticks.map((each) => [each, text(each)]) };
}

// An axis of labels, with as many ticks as fit.
function labelAxis({ labels }, width) {
  const room = LETTER_WIDTH * Math.max(...labels.map((each) => each.length)) + 22;
  const step = Math.ceil((room * labels.length) / width);
  const ticks = labels.map((text, k) => [k, text]).filter(([k]) => k % step === Math.floor(step / 2));
  return { domain: [-0.5, labels.length - 0.5], ticks };
}

function mark(layer, x, y) {
  return svg("g", { class: `${layer.kind} ${layer.tone}` }, MARKS[layer.kind](layer, x, y));
}

function drawing(spec, width) {
  const height = spec.height ?? 260;
  const up = numberAxis(spec.y, spec.layers.flatMap((each) => [each.y ?? [], each.low ?? []].flat()), height / 50);
  const left = 12 + LETTER_WIDTH * Math.max(...up.ticks.map(([, text]) => text.length));
  const [right, bottom] = [width - (spec.x.labels ? 8 : 24), height - (spec.x.title ? 42 : 24)];
  const across = spec.x.labels
    ? labelAxis(spec.x, right - left)
    : numberAxis(spec.x, spec.layers.flatMap((each) => each.x), Math.max(4, (right - left) / 100));
  const [x, y] = [scale(across.domain, [left, right]), scale(up.domain, [bottom, 10])];
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, height, role: "img", "aria-label": spec.title },
    up.ticks.flatMap(([value, text]) => [
      svg("path", { class: value ? "grid" : "axis", d: `M${left} ${y(value)}H${right}` }),
      svg("text", { x: left - 7, y: y(value) + 4, "text-anchor": "end" }, text),
    ]),
    across.ticks.flatMap(([value, text]) => [
      svg("path", { class: "axis", d: `M${x(value)} ${bottom}v4` }),
      svg("text", { x: Math.min(x(value), width - (LETTER_WIDTH * text.length) / 2), y: bottom + 18, "text-anchor": "middle" }, text),
    ]),
    spec.x.title && svg("text", { x: (left + right) / 2, y: height - 5, "text-anchor": "middle" }, spec.x.title),
    spec.layers.map((layer) => mark(layer, x, y)),
  );
}

// A layer's entry in the legend is the layer itself, drawn small.
function legendEntry(layer) {
  const across = ["line", "band"].includes(layer.kind) ? [0, 2] : [1];
  const sample = { ...layer, x: across, y: across.map(() => (layer.kind in { band: 1, bars: 1 } ? 6 : 3.5)) };
  const drawn = mark({ ...sample, low: [1, 1] }, scale([0, 2], [1, 23]), scale([0, 7], [14, 0]));
  return html("li", {}, svg("svg", { viewBox: "0 0 24 14", "aria-hidden": true }, drawn), layer.name);
}

const redrawers = new WeakMap();

function chart(spec) {
  const area = html("div", { class: "drawing" }, drawing(spec, 600));
  const redraw = (width = area.clientWidth) => width > 120 && area.replaceChildren(drawing(spec, width));
  redrawers.set(area, redraw);
  new ResizeObserver(() => redraw()).observe(area);
  const legend = html("ul", { class: "legend" }, spec.layers.filter((each) => each.name).map(legendEntry));
  return html("figure", {}, html("figcaption", {}, spec.title), area, legend);
}

// Paper is laid out without a word to the observers, so the style sheet gives charts a known width there.
for (const [event, width] of [["beforeprint", PRINT_WIDTH], ["afterprint", undefined]]) {
  addEventListener(event, () => document.querySelectorAll(".drawing").forEach((area) => redrawers.get(area)(width)));
}
