"use strict";
const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
};

(() => {
  // A large model has hundreds of plots: past these, each waits until it is scrolled near.
  const DRAWN_AT_ONCE = 36;
  const plots = [...document.querySelectorAll(".plot:has(+ script)")];
  const pending = new Set(plots);

  function draw(plot) {
    if (!pending.delete(plot)) return;
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    Plotly.newPlot(plot, ticked(plot, data), layout, PLOT_CONFIG);
  }

  // A section's check boxes say which of its traces are shown.
  function ticked(plot, data) {
    const boxes = plot.closest("section")?.querySelectorAll("[data-trace]:not(:checked)") ?? [];
    const hidden = new Set([...boxes].map((box) => box.dataset.trace));
    return data.map((trace) => ({ ...trace, visible: !hidden.has(trace.name) }));
  }

  addEventListener("change", ({ target }) => {
    const affected = plots.filter((plot) => !pending.has(plot) && plot.closest("section")?.contains(target));
    affected.forEach((plot) => Plotly.react(plot, ticked(plot, plot.data), plot.layout, PLOT_CONFIG));
  });

  const watcher = new IntersectionObserver(
    (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
    { rootMargin: "600px" },
  );
  plots.slice(0, 4).forEach(draw);
  plots.slice(4, DRAWN_AT_ONCE).forEach((plot) => setTimeout(draw, 0, plot));
  plots.slice(DRAWN_AT_ONCE).forEach((plot) => watcher.observe(plot));
  addEventListener("beforeprint", () => plots.forEach(draw));
})();
