// Puts Bokeh's plots in their places, labels their axis in the record's local time, and works
// the buttons. The page's text and tables do not depend on it.
"use strict";
window.report = (() => {
  const data = JSON.parse(document.getElementById("plot-data").textContent);
  const places = [...document.querySelectorAll(".plot")];
  const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR, MONTH = 30.44 * DAY;
  const STEPS = [
    ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
    ...[1, 2, 5, 10, 15, 30].map((n) => n * SECOND),
    ...[1, 2, 5, 10, 15, 30].map((n) => n * MINUTE),
    ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
    ...[1, 2, 7, 14].map((n) => n * DAY),
    ...[1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200].map((n) => n * MONTH),
  ];
  const PRINT_WIDTH = 680; // pixels, which fit A4 and Letter
  const PIXELS_PER_TICK = 90;

  // The axis counts milliseconds in UTC. The reader's own zone plays no part.
  const offsetAt = (x) => (data.offsets.findLast(([from]) => from <= x) ?? data.offsets[0])[1];
  const local = (x) => new Date(Math.round(x + offsetAt(x))).toISOString();

  function roundTimes(start, end, step) {
    const times = [];
    if (step < MONTH) {
      for (let k = Math.ceil(start / step); k * step <= end; k++) times.push(k * step);
      return times;
    }
    const first = new Date(start), months = Math.round(step / MONTH);
    let month = Math.floor((12 * first.getUTCFullYear() + first.getUTCMonth()) / months) * months;
    for (; Date.UTC(2000, month - 24000) <= end; month += months) times.push(Date.UTC(2000, month - 24000));
    return times;
  }

  function ticks(start, end) {
    const most = Math.max(3, (places[0].clientWidth - 80) / PIXELS_PER_TICK);
    const step = STEPS.find((step) => (end - start) / step <= most) ?? STEPS.at(-1);
    const offsets = [...new Set(data.offsets.map(([, offset]) => offset))];
    return offsets
      .flatMap((offset) =>
        roundTimes(start + offset, end + offset, step)
          .map((time) => time - offset)
          .filter((x) => x >= start && offsetAt(x) === offset))
      .sort((a, b) => a - b);
  }

  // The time of day, with the date below it where that changes.
  function tickLabel(x, index, all) {
    const stamps = all.map(local), stamp = local(x), date = stamp.slice(0, 10);
    if (stamps.every((other) => other.endsWith("T00:00:00.000Z"))) return date;
    const allEnd = (ending) => stamps.every((other) => other.endsWith(ending));
    const time = stamp.slice(11, allEnd(":00.000Z") ? 16 : allEnd(".000Z") ? 19 : 23);
    return index > 0 && stamps[index - 1].startsWith(date) ? time : `${time}\n${date}`;
  }

  const number = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(7))) : "none");
  const time = (x) => (data.offsets.length ? local(x).replace("T", " ").replace(/(\.000)?Z/, "") : String(x));

  // Sixty plots take seconds to draw. After a zoom, those out of sight wait their turn.
  function drawVisibleFirst(charts, axis) {
    let timer;
    const distance = (k) => Math.abs(places[k].getBoundingClientRect().top - innerHeight / 2);
    function releaseNearest() {
      const held = [...charts.keys()].filter((k) => charts[k].hold_render);
      if (!held.length) return;
      charts[held.reduce((a, b) => (distance(a) < distance(b) ? a : b))].hold_render = false;
      timer = setTimeout(releaseNearest, 30);
    }
    axis.change.connect(() => {
      charts.forEach((chart, k) => (chart.hold_render = distance(k) > innerHeight));
      clearTimeout(timer);
      timer = setTimeout(releaseNearest, 200);
    });
  }

  async function start() {
    document.documentElement.classList.add("js");
    const [docid] = Object.keys(data.docs);
    const roots = Object.fromEntries(data.ids.map((id, k) => [id, places[k].id]));
    await Bokeh.embed.embed_items(data.docs, [{docid, roots, root_ids: data.ids}]);
    const charts = Bokeh.documents[0].roots(), axis = charts[0].x_range;
    const scales = charts.map(({y_range}) => ({start: y_range.start, end: y_range.end}));
    const [first, last] = axis.bounds;
    drawVisibleFirst(charts, axis);

    function show(middle, length) {
      length = Math.min(Math.max(length, 1e-9 * (last - first), data.offsets.length ? 5 : 0), last - first);
      const start = Math.min(Math.max(middle - length / 2, first), last - length);
      axis.setv({start, end: start + length});
    }
    const move = (shift, scale) => () => {
      const length = axis.end - axis.start;
      show(axis.start + (0.5 + shift) * length, scale * length);
    };
    const rescale = () => charts.forEach((chart, k) => chart.y_range.setv(scales[k]));
    document.getElementById("earlier").onclick = move(-0.5, 1);
    document.getElementById("later").onclick = move(0.5, 1);
    document.getElementById("zoom-in").onclick = move(0, 0.5);
    document.getElementById("zoom-out").onclick = move(0, 2);
    document.getElementById("reset").onclick = () => {
      axis.setv({start: first, end: last});
      rescale();
    };
    for (const button of document.querySelectorAll("#event-table button")) {
      button.onclick = () => {
        const start = Number(button.dataset.start), end = Number(button.dataset.end);
        show((start + end) / 2, 2 * (end - start) || (last - first) / 20);
        rescale();
        const figures = [...document.querySelectorAll("figure")];
        const own = figures.find((figure) => figure.dataset.tag === button.dataset.tag);
        (own ?? figures.at(-1)).scrollIntoView();
      };
    }
    document.documentElement.classList.add("drawn");
  }

  // Bokeh gets no chance to draw again for the paper, so the plots are shrunk as they are.
  addEventListener("beforeprint", () => {
    const width = places[0].clientWidth, {style} = document.documentElement;
    style.setProperty("--screen-width", `${width}px`);
    style.setProperty("--shrink", Math.min(1, PRINT_WIDTH / width));
  });
  addEventListener("DOMContentLoaded", start);
  return {ticks, tickLabel, number, time};
})();
