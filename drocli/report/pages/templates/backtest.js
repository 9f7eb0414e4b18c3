// The report's words and tables are in the page already. This adds each section's charts.

for (const place of document.querySelectorAll("[data-section]")) {
  place.prepend(...data[place.dataset.section].map(chart));
}
