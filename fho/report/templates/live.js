// Text reaches the page as text nodes only, never as markup.
const EVERY = 1000;
const PATIENCE = 15000;
const byId = (id) => document.getElementById(id);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Left alone while nothing changes, so that a selection or a scroll position in it lasts.
const filled = new WeakMap();
function fill(parent, items, make) {
  const content = JSON.stringify(items);
  if (filled.get(parent) === content) return;
  filled.set(parent, content);
  parent.replaceChildren(...items.map(make));
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

function ago(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s ago`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min ago`;
  return `${(seconds / 3600).toFixed(1)} h ago`;
}

function showLink(text, className) {
  Object.assign(byId("link"), { textContent: text, className });
}

function showState(state) {
  const about = state["fho.monitor"];
  document.title = `${about.alarms.length ? "⚠ " : ""}${about.run} · fho monitor`;
  byId("run").textContent = about.run;
  if (about.behind) showLink(`${about.behind} rows behind`, "");
  else if (about.quality === "stale") showLink("out of date", "bad");
  else showLink("live", "good");
  byId("time").textContent = about.rows ? `t = ${+state.t.toPrecision(6)} ${about.time_unit}` : "–";
  byId("dated").hidden = !about.clock;
  byId("clock").textContent = about.clock?.slice(0, 19).replace("T", " ");
  byId("clock").title = about.clock ?? "";
  byId("age").textContent = about.age === null ? "–" : ago(about.age);
  byId("trust").hidden = state.delta == null;
  byId("delta").textContent = state.delta?.toFixed(2);
  for (const kind of ["alarms", "warnings"]) {
    fill(byId(kind).lastElementChild, about[kind], (text) => element("li", "", text));
    byId(kind).hidden = !about[kind].length;
  }
}

// Only the plots near the screen are drawn with each update, which keeps the page light. Others wait for a lull.
const DRAWN_AT_ONCE = 36;
const due = new Map();
const near = new Set();
const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    if (isIntersecting) near.add(target) && draw(target);
    else near.delete(target);
  }
}, { rootMargin: "200px" });

function draw(plot) {
  const figure = due.get(plot);
  if (due.delete(plot)) Plotly.react(plot, figure.data, { ...figure.layout, uirevision: "kept" }, PLOT_CONFIG);
}

addEventListener("beforeprint", () => [...due.keys()].forEach(draw));

function makeSection(section) {
  const figures = section.panels.map(({ title }) => {
    const plot = Object.assign(element("div", "plot"), { role: "img", ariaLabel: `Plot: ${title}` });
    watcher.observe(plot);
    return element("figure", "", element("h3", "", title), plot, element("figcaption", ""));
  });
  const heading = element("div", "heading", element("h2", "", section.title), element("ul", "key"));
  const note = section.note ? element("p", "note", section.note) : "";
  const grid = element("div", [1, 2, 4].includes(figures.length) ? "grid pairs" : "grid", ...figures);
  return Object.assign(element("section", "", heading, note, grid), { id: section.id });
}

let outline;
async function showSections(sections) {
  const wanted = JSON.stringify(sections.map(({ id, panels }) => [id, panels.map(({ title }) => title)]));
  if (wanted !== outline) {
    outline = wanted;
    document.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
    watcher.disconnect();
    near.clear();
    due.clear();
    const [first, ...rest] = sections.map(makeSection);
    byId("first").replaceChildren(first);
    byId("rest").replaceChildren(...rest);
  }
  const plots = document.querySelectorAll(".plot");
  for (const [k, panel] of sections.flatMap(({ panels }) => panels).entries()) {
    plots[k].nextElementSibling.textContent = panel.note;
    due.set(plots[k], panel.figure);
    if (near.has(plots[k]) || (!plots[k].data && k < DRAWN_AT_ONCE)) {
      draw(plots[k]);
      await pause(0);
    }
  }
}

async function showView(view, method) {
  byId("estimate").hidden = !view;
  byId("waiting").hidden = !!view;
  byId("about").textContent = [view?.title, method].filter(Boolean).join(" · ");
  if (!view) return;
  const row = ([name, ...cells]) =>
    element("tr", "", element("th", "text", name), ...cells.map((cell) => element("td", "", cell)));
  fill(byId("now"), view.now, ([name, value, remark]) =>
    element("div", "card", element("dt", "", name), element("dd", "", value, element("small", "", remark))));
  fill(byId("unknowns"), view.unknowns, row);
  fill(byId("sensors"), view.sensors, row);
  await showSections(view.sections);
  fill(document.querySelector("#first .key"), view.key, ([kind, words]) => element("li", "", element("i", kind), words));
}

function showGone(gone) {
  byId("gone").hidden = !gone;
  document.body.classList.toggle("gone", gone);
  if (!gone) return;
  showLink("not answering", "bad");
  byId("age").textContent = "unknown";
  document.title = "⚠ not answering · fho monitor";
}

let shown;
for (;;) {
  const state = await get("state.json").catch(() => undefined);
  showGone(!state);
  if (state) {
    showState(state);
    const { version, method } = state["fho.monitor"];
    const view = version === shown || document.hidden ? undefined : await get("view.json").catch(() => undefined);
    if (view !== undefined) {
      await showView(view, method);
      shown = version;
    } else if (!document.hidden && due.size <= DRAWN_AT_ONCE) {
      [...due.keys()].slice(0, 8).forEach(draw);
    }
  }
  await pause(EVERY);
}
