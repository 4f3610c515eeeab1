"use strict";
(() => {
  const { z, timeUnit, runs } = JSON.parse(document.getElementById("drawn").textContent);
  const tiles = [...document.querySelectorAll(".run")];
  const [view, log, colour] = ["view", "log", "colour"].map((id) => document.getElementById(id));
  const say = (id, text) => (document.getElementById(id).textContent = text);
  const short = (x) => String(Number(x.toPrecision(3)));
  const extent = (xs) => xs.reduce(([low, high], x) => [Math.min(low, x), Math.max(high, x)], [Infinity, -Infinity]);
  // Viridis, which keeps its order in grey and with any colour vision.
  const RAMP = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

  function path(kind, d) {
    const element = document.createElementNS("http://www.w3.org/2000/svg", "path");
    element.setAttribute("class", kind);
    element.setAttribute("d", d);
    return element;
  }

  function draw() {
    const curves = runs.map((run) => run.curves[view.value]);
    const shown = (y) => y !== null && (!log.checked || y > 0);
    // The line of a failed run may lie anywhere, and would flatten all the others.
    const trusted = (curve, k) => (tiles[k].classList.contains("failed") ? curve.sampleY : [...curve.y, ...curve.sampleY]);
    const [low, high] = extent(curves.flatMap((curve, k) => (curve ? trusted(curve, k) : [])).filter(shown));
    const end = extent(curves.flatMap((curve) => curve?.t ?? []))[1] || 1;
    const scaled = log.checked ? (y) => Math.log(Math.max(y, low / 100)) : (y) => y;
    const span = scaled(high) - scaled(low) || 1;
    const height = (y) => Math.max(-50, Math.min(150, 94 - (88 * (scaled(y) - scaled(low))) / span)).toFixed(1);
    const point = (t, y) => `${(3 + (94 * t) / end).toFixed(1)},${height(y)}`;
    const any = low <= high;
    say("axes", any ? `Every plot runs from t = 0 to ${short(end)} ${timeUnit}, and from ${short(low)} to ${short(high)}.` : "Nothing to draw.");
    tiles.forEach((tile, k) => {
      const svg = tile.querySelector("svg");
      if (!curves[k] || !any) return svg.replaceChildren();
      const { t, y, sd, sampleT, sampleY } = curves[k];
      const banded = [...t.keys()].filter((i) => shown(y[i]) && sd[i] !== null);
      const edge = (sign) => banded.map((i) => point(t[i], y[i] + sign * z * sd[i]));
      const line = t.map((x, i) => (shown(y[i]) ? (i && shown(y[i - 1]) ? "L" : "M") + point(x, y[i]) : ""));
      svg.replaceChildren(
        path("zero", low < 0 && high > 0 ? `M0,${height(0)}H100` : ""),
        path("band", banded.length ? `M${[...edge(1), ...edge(-1).reverse()].join("L")}Z` : ""),
        path("samples", sampleT.map((x, i) => (shown(sampleY[i]) ? `M${point(x, sampleY[i])}h0` : "")).join("")),
        path("estimate", line.join("")),
      );
    });
  }

  function shade(share) {
    const k = Math.min(Math.floor(share * (RAMP.length - 1)), RAMP.length - 2);
    const part = share * (RAMP.length - 1) - k;
    return `rgb(${RAMP[k].map((from, i) => Math.round(from + part * (RAMP[k + 1][i] - from)))})`;
  }

  function paint() {
    const values = runs.map((run) => run.estimates[colour.value]?.[0] ?? null);
    const [low, high] = extent(values.filter((x) => x !== null));
    say("low", low <= high ? short(low) : "");
    say("high", low <= high ? short(high) : "");
    tiles.forEach((tile, k) => {
      const share = high > low ? (values[k] - low) / (high - low) : 0.5;
      const known = values[k] !== null;
      tile.querySelector(".value").textContent = known ? short(values[k]) : "";
      Object.assign(tile.querySelector(".strip").style, {
        background: known ? shade(share) : "",
        color: known && share < 0.55 ? "white" : "",
      });
    });
  }

  view.onchange = log.onchange = draw;
  draw();
  if (colour) {
    document.querySelector("#scale i").style.background = `linear-gradient(to right, ${RAMP.map((x) => `rgb(${x})`)})`;
    colour.onchange = paint;
    paint();
  }
})();
