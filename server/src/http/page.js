// Draws the status page from status.json, once a second. Names come from users, so nothing here parses markup:
// every string becomes a text node or an attribute's value.

/**
 * @typedef {{commits: number, latency_ms: number | null, lag: number | null, conflicts: number,
 *   clashes: number}} Sample
 * @typedef {{name: string, address: string | null, version: string | null, role: string, state: string,
 *   lag: number | null, unreached: string[], history: (Sample | null)[]}} Member
 * @typedef {{name: string, mode: string, master: string | null, commits: number, in_doubt: number}} Database
 * @typedef {{node: string, version: string, trouble: string | null, databases: Database[], database: string,
 *   members: Member[]}} Status
 * @typedef {{key: keyof Sample, title: string, unit: string, least: number,
 *   combine: (all: Sample[], members: Member[]) => number | null}} Plot
 * @typedef {{x: number, y: number}} Point
 * @typedef {Record<string, string | number>} Attributes
 */

const COLOURS = ["#3566d6", "#0d8f83", "#b3529e", "#c2701b", "#6d5bd0", "#5b8a1e", "#1789b8", "#8a6a4f"];
const RADIUS = 38;

/** @type {Record<string, string>} */
const PROMISES = {
  "eager-master": "A commit returns once every in-sync node has flushed it.",
  "eager-quorum": "A commit returns once a write quorum has flushed it.",
  "lazy-master": "A commit returns once the master has flushed it.",
  "lazy-multi-master": "Each node commits alone, and they reconcile later.",
};

/** @type {(all: Sample[], term: (sample: Sample) => number) => number} */
const sum = (all, term) => all.reduce((total, sample) => total + term(sample), 0);

/** @type {(members: Member[]) => Sample[]} */
const latest = (members) => members.flatMap((member) => member.history.at(-1) ?? []);

/** @type {Plot[]} */
const PLOTS = [
  { key: "commits", title: "Commits", unit: "per second", least: 2, combine: (all) => sum(all, (one) => one.commits) },
  {
    key: "latency_ms",
    title: "Commit latency",
    unit: "ms, mean",
    least: 0.2,
    combine: (all) => sum(all, (one) => (one.latency_ms ?? 0) * one.commits) / sum(all, (one) => one.commits) || null,
  },
  {
    key: "lag",
    title: "Lag",
    unit: "commits, at most",
    least: 2,
    combine: (_, members) => Math.max(0, ...members.map((member) => member.lag ?? 0)),
  },
  {
    key: "conflicts",
    title: "Conflicts",
    unit: "per second",
    least: 2,
    // Every peer meets the same clashes, which must count once.
    combine: (all) => sum(all, (one) => one.conflicts - one.clashes) + Math.max(0, ...all.map((one) => one.clashes)),
  },
];

/**
 * @param {HTMLElement | SVGElement} element
 * @param {Attributes} attributes The one named `node` is the number of the member whose colour it takes.
 * @param {(Node | string)[]} children
 */
function fill(element, { node, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  if (node !== undefined) element.style.setProperty("--node", COLOURS[Number(node) % COLOURS.length]);
  element.append(...children);
  return element;
}

/** @typedef {(tag: string, attributes?: Attributes, ...children: (Node | string)[]) => Element} Maker */
/** @type {Maker} */
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
/** @type {Maker} */
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** Leaves alone what has not changed, so that a selection, the focus or a click survives a refresh.
 * @param {Element} parent
 * @param {(Node | string)[]} children
 */
function show(parent, children) {
  const nodes = children.map((child) => (typeof child === "string" ? new Text(child) : child));
  if (nodes.length !== parent.childNodes.length) return parent.replaceChildren(...nodes);
  nodes.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (old instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) show(old, [...node.childNodes]);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
}

/** @param {number | null | undefined} value */
function format(value) {
  if (value === null || value === undefined) return "–";
  const maximumFractionDigits = value >= 100 ? 0 : value >= 1 ? 1 : 2;
  return value.toLocaleString("en", { notation: value >= 1e5 ? "compact" : "standard", maximumFractionDigits });
}

/** @type {(from: Point, to: Point, distance: number) => Point} */
function towards(from, to, distance) {
  const share = distance / Math.hypot(to.x - from.x, to.y - from.y);
  return { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
}

/** The link between two members, with an arrow wherever commits go along it.
 * @param {Member[]} members
 * @param {Point[]} places
 * @param {[number, number]} pair
 */
function drawLink(members, places, pair) {
  const [from, to] = members[pair[1]].role === "master" ? [pair[1], pair[0]] : pair;
  const [source, sink] = [members[from], members[to]];
  /** @type {Attributes} */
  const colour = source.role === "master" ? { node: from } : {};
  const [start, end] = [towards(places[from], places[to], RADIUS + 12), towards(places[to], places[from], RADIUS + 12)];
  const line = (/** @type {string} */ kind, head = start, tail = end) =>
    svg("line", { class: `link ${kind}`, ...colour, x1: head.x, y1: head.y, x2: tail.x, y2: tail.y });
  // Nobody can say how two nodes that are both out of reach get on with each other.
  if (source.state === "down" && sink.state === "down") return [line("quiet")];
  if (source.unreached.includes(sink.name) || sink.unreached.includes(source.name)) {
    const middle = `M${(start.x + end.x) / 2 - 6} ${(start.y + end.y) / 2 - 6}`;
    return [line("cut"), svg("path", { class: "cross", d: `${middle}l12 12m0 -12l-12 12` })];
  }
  const isMutual = source.role === "peer" && sink.role === "peer";
  if (!isMutual && (source.role !== "master" || sink.role !== "replica")) return [line("quiet")];
  const arrow = (/** @type {Point} */ tail, /** @type {Point} */ tip) => {
    const degrees = (Math.atan2(tip.y - tail.y, tip.x - tail.x) * 180) / Math.PI;
    const transform = `translate(${tip.x} ${tip.y}) rotate(${degrees})`;
    return svg("path", { class: "arrow", ...colour, d: "M2 0l-12 -6v12z", transform });
  };
  const isBusy = members.some((member) => member.history.at(-1)?.commits);
  const shaft = line(
    `carrying ${isBusy ? "flowing" : ""}`,
    isMutual ? towards(start, end, 9) : start,
    towards(end, start, 9),
  );
  return [shaft, arrow(start, end), ...(isMutual ? [arrow(end, start)] : [])];
}

/** @type {(member: Member, node: number, place: Point, rate: number) => Element} */
function drawNode(member, node, { x, y }, rate) {
  const letters = [...member.name];
  const name = letters.length > 11 ? `${letters.slice(0, 5).join("")}…${letters.slice(-5).join("")}` : member.name;
  const squeeze = letters.length > 6 ? { textLength: 2 * RADIUS - 12, lengthAdjust: "spacingAndGlyphs" } : undefined;
  // Members are heard from ten times a second, so a busy one always seems a little behind.
  const isBehind = member.state === "up" && (member.lag ?? 0) > 2 + rate / 4;
  const state = isBehind ? `${format(member.lag)} behind` : member.state.replace("-", " ");
  return svg(
    "g",
    { class: `node ${member.role} ${member.state}`, node, transform: `translate(${x} ${y})` },
    svg("title", {}, member.name),
    svg("circle", { class: "halo", r: member.role === "master" ? RADIUS + 5 : 0 }),
    svg("circle", { class: "disc", r: RADIUS }),
    svg("text", { class: "name", y: 1, ...squeeze }, name),
    svg("text", { class: "role", y: 17 }, member.role),
    svg("text", { class: "state", y: y < -1 ? -RADIUS - 14 : RADIUS + 23 }, state),
  );
}

/** The members stand in a ring, and keep their places whatever becomes of them.
 * @param {Member[]} members
 */
function drawPicture(members) {
  const ring = members.length === 1 ? 0 : Math.max(140, members.length * 26);
  const places = members.map((_, index) => {
    const angle = (2 * Math.PI * index) / members.length - (members.length === 2 ? Math.PI / 2 : 0);
    return { x: ring * Math.sin(angle), y: -ring * Math.cos(angle) };
  });
  const [top, bottom] = [Math.min, Math.max].map((pick) => pick(...places.map((place) => place.y)));
  const [width, height] = [2 * Math.max(ring, 140) + 130, bottom - top + 144];
  byId("picture").setAttribute("viewBox", `${-width / 2} ${top - 72} ${width} ${height}`);
  const rate = sum(latest(members), (sample) => sample.commits);
  const links = members.flatMap((_, one) =>
    members.slice(0, one).map((_, other) => svg("g", {}, ...drawLink(members, places, [other, one]))),
  );
  show(byId("picture"), [...links, ...members.map((member, index) => drawNode(member, index, places[index], rate))]);
}

/** A round number, whose half is round too, that is at least `value`.
 * @param {number} value
 */
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

/** A line for each member. It has a gap where the member was down, or had nothing to measure.
 * @param {Plot} plot
 * @param {Member[]} members
 * @param {number} width
 */
function drawPlot({ key, title, unit, least, combine }, members, width) {
  const series = members.map((member) => member.history.map((sample) => sample?.[key] ?? null));
  const seconds = Math.max(30, ...series.map((values) => 30 * Math.ceil(values.length / 30)));
  const highest = ceiling(Math.max(least, ...series.flat().map((value) => value ?? 0)));
  const [left, right, top, bottom] = [38, width - 2, 10, 130];
  const x = (/** @type {number} */ age) => (right - ((right - left) * age) / seconds).toFixed(1);
  const y = (/** @type {number} */ value) => bottom - ((bottom - top) * value) / highest;
  const grid = [0, highest / 2, highest].flatMap((value) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 6, y: y(value) + 3, "text-anchor": "end" }, format(value)),
  ]);
  const curves = series.flatMap((values, node) => {
    let [line, area] = ["", ""];
    values.forEach((value, index) => {
      if (value === null) return;
      const at = x(values.length - 1 - index);
      const point = `${at} ${y(value).toFixed(1)}`;
      const [isFirst, isLast] = [index - 1, index + 1].map((beside) => (values[beside] ?? null) === null);
      line += `${isFirst ? `M${point}` : ""}L${point}`;
      area += `${isFirst ? `M${at} ${bottom}` : ""}L${point}${isLast ? `V${bottom}z` : ""}`;
    });
    return [svg("path", { class: "area", node, d: area }), svg("path", { class: "line", node, d: line })];
  });
  const times = [
    svg("text", { x: left, y: bottom + 15 }, `${seconds} s ago`),
    svg("text", { x: right, y: bottom + 15, "text-anchor": "end" }, "now"),
  ];
  const now = combine(latest(members), members);
  return html(
    "section",
    { id: key },
    html("h2", {}, title),
    html("p", { class: "figure" }, html("b", {}, format(now)), unit),
    svg("svg", { class: "plot", role: "img", "aria-label": `${title} of each node` }, ...grid, ...times, ...curves),
  );
}

/** @param {Status} status */
function drawTables({ databases, database: chosen, members }) {
  const number = (/** @type {number | null} */ value) => html("td", { class: "number" }, format(value));
  const databaseRow = (/** @type {Database} */ { name, mode, master, commits, in_doubt }) =>
    html(
      "tr",
      { class: name === chosen ? "chosen" : "" },
      html("td", {}, html("a", { href: `#${new URLSearchParams({ database: name })}` }, name)),
      html("td", {}, html("span", { class: "mode" }, mode)),
      html("td", {}, master ?? "–"),
      number(commits),
      number(in_doubt),
    );
  const memberRow = (/** @type {Member} */ member, /** @type {number} */ node) =>
    html(
      "tr",
      {},
      html("td", { class: "swatch", node }, member.name),
      html("td", {}, member.role),
      html("td", { class: member.state }, member.state),
      html("td", {}, member.address ?? "–"),
      html("td", {}, member.version ?? "–"),
      number(member.lag),
    );
  show(byId("databases"), databases.map(databaseRow));
  show(byId("members"), members.map(memberRow));
}

/** @type {(tone: string, verdict: string, trouble: string | null) => void} */
function announce(tone, verdict, trouble) {
  byId("verdict").className = tone;
  show(byId("verdict"), [verdict]);
  byId("trouble").hidden = trouble === null;
  show(byId("trouble"), [trouble ?? ""]);
  document.title = `${verdict} · Quire`;
}

/** @param {Status} status */
function draw(status) {
  const { members, trouble } = status;
  const up = members.filter((member) => member.state === "up").length;
  const hasCut = members.some((member) => member.unreached.length > 0);
  const whole = members.length === 1 ? "1 node is up" : `All ${members.length} nodes are up`;
  const verdict = up < members.length ? `${up} of ${members.length} nodes up` : hasCut ? "A link is down" : whole;
  announce(trouble ? "bad" : verdict === whole ? "good" : "wary", verdict, trouble && `Not ready: ${trouble}`);
  const mode = status.databases.find((database) => database.name === status.database)?.mode ?? "";
  show(byId("viewpoint"), [`As seen from ${status.node}`]);
  show(byId("database"), [status.database]);
  show(byId("mode"), [mode]);
  show(byId("promise"), [PROMISES[mode] ?? ""]);
  drawPicture(members);
  drawTables(status);
  const drawPlots = (/** @type {number} */ width) =>
    show(
      byId("plots"),
      PLOTS.map((plot) => drawPlot(plot, members, width)),
    );
  // The first drawing is only to be measured.
  if (!byId("plots").hasChildNodes()) drawPlots(300);
  drawPlots(byId("plots").querySelector("svg")?.clientWidth ?? 300);
}

async function refresh() {
  const choice = location.hash.slice(1);
  let trouble = "This node does not answer. What is shown is the last that it said.";
  try {
    const answer = await fetch(`status.json?${choice}`, { signal: AbortSignal.timeout(3000) });
    const body = await answer.text();
    if (choice !== location.hash.slice(1)) return;
    // The database has been dropped.
    if (choice && answer.status >= 400 && answer.status < 500) return location.replace("#");
    if (answer.ok) {
      document.body.className = "";
      return draw(JSON.parse(body));
    }
    trouble = `Not ready: ${body}`;
  } catch (error) {
    console.warn(error);
  }
  document.body.className = "stale";
  announce("bad", "No answer", trouble);
}

addEventListener("hashchange", refresh);
for (;;) await Promise.all([refresh(), new Promise((resolve) => setTimeout(resolve, 1000))]);

export {};
