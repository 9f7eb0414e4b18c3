// What both pages use: their data, new elements, and numbers as text.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);

// Children are elements or strings, and a string is never read as markup. One that is false is left out.
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  for (const child of children.flat()) if (child) element.append(child);
  return element;
}

function html(name, attributes = {}, ...children) {
  return filled(document.createElement(name), attributes, children);
}

function svg(name, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
}

function formatter(options) {
  const { format } = new Intl.NumberFormat("en", { signDisplay: "negative", ...options });
  return (value) => (value == null ? "–" : format(value));
}

const whole = formatter({ maximumFractionDigits: 0 });
const threeDigits = formatter({ maximumSignificantDigits: 3 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 6 });
const exact = formatter({ maximumSignificantDigits: 7 });
const percent = formatter({ style: "percent", maximumFractionDigits: 2 });

function amount(value) {
  return Math.abs(value) >= 100 ? whole(value) : threeDigits(value);
}
