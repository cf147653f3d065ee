// Filters the scorecard. The choices stand in the address, so that a link can make them.
"use strict";

function filterRows(form, rows) {
  const { chapter, verdict, evidence, words } = Object.fromEntries(new FormData(form));
  const phrase = words.trim().toLowerCase();
  let shown = 0;
  for (const row of rows) {
    const fits =
      (!chapter || row.dataset.chapter === chapter) &&
      (!verdict || row.dataset.verdict === verdict) &&
      (!evidence || row.dataset.evidence === evidence) &&
      row.textContent.toLowerCase().includes(phrase);
    row.hidden = !fits;
    if (fits) shown += 1;
  }
  form.querySelector("output").value = `${shown} of ${rows.length} rows`;
}

function setUpFilters(form) {
  const rows = document.querySelectorAll("#rows tbody tr");
  const asked = new URLSearchParams(location.search);
  for (const field of form.querySelectorAll("[name]")) {
    field.value = asked.get(field.name) ?? "";
  }
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", () => {
    const chosen = [...new FormData(form)].filter(([, value]) => value);
    history.replaceState(null, "", `?${new URLSearchParams(chosen)}`);
    filterRows(form, rows);
  });
  filterRows(form, rows);
  form.hidden = false;
}

document.querySelectorAll("form#filters").forEach(setUpFilters);
