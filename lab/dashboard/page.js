// The live page. It asks its server for data.json again and again, and draws whatever it last got.
const [canvas, coordinate, field] = ["drawing", "coordinate", "field"].map(byId);
const [BLUE, ORANGE, GREEN, GREY] = ["#0072b2", "#e69f00", "#009e73", "#5b6675"];
const MAX_ROWS = 200;
let data = null;
let describeNode = () => "";

const short = (number) => (number == null ? "–" : String(Number(number.toPrecision(6))));
const percent = (share) => `${Math.round(100 * share)}%`;
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const listed = (names) => names.slice(0, 5).join(", ") + (names.length > 5 ? ` and ${count(names.length - 5)} more` : "");
const named = (names) => names.length && `node${names.length > 1 ? "s" : ""} ${listed(names)}`;
const flat = (value) => (value == null ? [] : typeof value === "object" ? Object.values(value).flat(Infinity) : [value]);

function duration(seconds) {
  const [unit, length] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${unit}`;
}

function bitRate(bytes) {
  const power = Math.min(3, Math.max(0, Math.floor(Math.log10(8 * bytes) / 3)));
  return `${Number(((8 * bytes) / 1000 ** power).toPrecision(2))} ${["", "k", "M", "G"][power]}bit/s`;
}

// Its children are other elements, or strings, which stay text.
function element(tag, children = [], properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function fillTable(id, headings, rows) {
  const line = (cells, tag) => element("tr", cells.map((cell) => element(tag, [cell])));
  const rest = rows.length > MAX_ROWS ? [[`and ${count(rows.length - MAX_ROWS)} more`]] : rows.length ? [] : [["none"]];
  byId(id).replaceChildren(line(headings, "th"), ...[...rows.slice(0, MAX_ROWS), ...rest].map((row) => line(row, "td")));
}

function showFacts(headline, facts) {
  byId("headline").textContent = headline;
  const known = Object.entries(facts).filter(([, text]) => text);
  byId("facts").replaceChildren(...known.map(([name, text]) => element("div", [element("dt", [name]), element("dd", [text])])));
}

// The options are replaced only when they change, or an open list would close.
function offer(select, names) {
  if (JSON.stringify([...select.options].map((one) => one.value)) !== JSON.stringify(names.map(String))) {
    select.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  select.hidden = names.length < 2;
}

function ticks(low, high, least) {
  const rough = Math.max((high - low) / 5, least);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

// Each line is [name, colour, points]. A point without a number leaves a gap.
function drawChart(title, xName, lines, { isLog = false, fromZero = false } = {}) {
  byId("chart-title").textContent = title;
  const keys = lines.map(([name, colour]) => {
    const key = element("span", [name], { className: "key" });
    key.style.setProperty("--colour", colour);
    return key;
  });
  byId("legend").replaceChildren(...keys);
  const [pen, width, height] = clear(byId("chart"));
  const lift = (y) => (y == null ? NaN : isLog ? Math.log10(y) : y);
  const all = lines.flatMap(([, , line]) => line).filter(([, y]) => Number.isFinite(lift(y)));
  if (!all.length) return;
  const [xs, ys] = [all.map(([x]) => x), all.map(([, y]) => lift(y)).concat(fromZero ? [0] : [])];
  const [left, right] = [Math.min(...xs), Math.max(...xs, Math.min(...xs) + 1)];
  const [least, most] = [Math.min(...ys), Math.max(...ys)];
  const margin = isLog ? Math.max(0.1, (1 - most + least) / 2) : 0.06 * (most - least) || 0.05 * Math.abs(most) || 1;
  const [low, high] = [fromZero ? 0 : least - margin, most + margin];
  const labels = ticks(low, high, isLog ? 1 : 1e-7 * Math.abs(high)).map((y) => [y, isLog ? (y ? `1e${y}` : "1") : String(Number(y.toPrecision(8)))]);
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: GREY, strokeStyle: "#e8ebf0", textAlign: "right", textBaseline: "middle" });
  const gutter = 12 + Math.max(16, ...labels.map(([, text]) => pen.measureText(text).width));
  const toX = (x) => gutter + ((x - left) / (right - left)) * (width - gutter - 18);
  const toY = (y) => height - 42 - ((y - low) / (high - low)) * (height - 52);
  for (const [y, text] of labels) {
    pen.fillText(text, gutter - 6, toY(y));
    pen.strokeRect(gutter, toY(y), width - gutter - 18, 0);
  }
  pen.textAlign = "center";
  for (const x of ticks(left, right, 1)) pen.fillText(count(Math.abs(x)), toX(x), height - 28);
  pen.fillText(xName, (width + gutter) / 2, height - 9);
  for (const [, colour, line] of lines) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: 2, lineJoin: "round" });
    pen.beginPath();
    line.forEach(([x, y], at) => {
      const isJoined = at && Number.isFinite(lift(line[at - 1][1]));
      if (Number.isFinite(lift(y))) pen[isJoined ? "lineTo" : "moveTo"](toX(x), toY(lift(y)));
    });
    pen.stroke();
  }
}

function showNetwork(directed, shares, low, high, note) {
  const down = drawNetwork(canvas, { ...data.network, directed }, shares);
  [byId("low").textContent, byId("high").textContent] = [low, high];
  byId("drawn").textContent = note + (down.length ? `, ${count(down.length / 2)} down (dotted)` : "");
}

// Joins that follow each other share a row, so that they do not bury a loss.
function showEvents({ events }) {
  const rows = [];
  for (const { age_seconds, text } of events) {
    const name = text.match(/^Node (.*) joined\.$/s)?.[1];
    const names = name === undefined ? null : [...(rows.at(-1)?.names ? rows.pop().names : []), name];
    rows.push({ age: age_seconds + data.age, names, text: names?.length > 1 ? `Nodes ${listed(names)} joined.` : text });
  }
  fillTable("events", ["When", "Event"], rows.map(({ age, text }) => [`${duration(age)} ago`, text]).reverse());
}

function showPaced(run) {
  const hasRounds = run.round !== null;
  showFacts(hasRounds ? `Round ${count(run.round)}` : "Waiting for the nodes", {
    state: run.state,
    nodes: run.joined < run.nodes && !run.ended ? `${count(run.joined)} of ${count(run.nodes)}` : count(run.nodes),
    protocol: run.protocol,
    spread: hasRounds && short(Number(run.spread.toPrecision(3))),
    "time left": run.state === "running" && (run.seconds_left === null ? "not known yet" : `about ${duration(run.seconds_left)}`),
    "averages finished": run.averages > 1 && count(run.averages),
    "waiting for": named(run.awaited),
  });
  offer(coordinate, run.tracked.map((at) => `coordinate ${at}`));
  const values = data.network.names.map((name) => run.values[name][coordinate.selectedIndex]);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const shares = values.map((value) => (high > low ? (value - low) / (high - low) : 0.5));
  const ends = hasRounds ? [low, high].map((value) => String(Number(value.toPrecision(8)))) : ["", ""];
  showNetwork(run.directed, shares, ...ends, hasRounds ? counted(run.link_count, "link") : "");
  describeNode = (node) => `${data.network.names[node]}: ${values[node]}`;
  const bound = run.bound === null ? [] : [["the paper's bound", ORANGE, run.curve.map(([round, , most]) => [round, most])]];
  drawChart("Disagreement, as a share of its start", "round", [["this run", BLUE, run.curve], ...bound], { isLog: true });
  showEvents(run);
}

// A count's rise in each second. Counts come with heartbeats, so it is taken over several seconds.
function rates(name) {
  const { history } = data;
  let first = 0;
  return history.map(([time, now]) => {
    while (time - history[first + 1]?.[0] >= 5) first += 1;
    const [since, before] = history[first];
    const isKnown = time - since >= 2 && before[name] !== null && now[name] >= before[name];
    return [time - history.at(-1)[0], isKnown ? (now[name] - before[name]) / (time - since) : null];
  });
}

function showBlind(cluster) {
  const { members } = cluster;
  const hasSteps = data.history.some(([, then]) => then.step !== null);
  showFacts(counted(members.filter((one) => one.is_member).length, "member"), {
    state: cluster.ended ? "ended" : cluster.state,
    step: cluster.step !== null && count(cluster.step),
    "steps a second": cluster.steps_per_second && short(Number(cluster.steps_per_second.toPrecision(3))),
    calls: count(cluster.calls),
    "waiting for": named(cluster.awaited),
    "a long call": cluster.long_call,
  });
  showNetwork(false, members.map((one) => one.time?.computing ?? 0), "0%", "100% computing", "");
  const split = (time) => Object.entries(time ?? {}).map(([doing, share]) => `${percent(share)} ${doing}`).join(", ");
  describeNode = (node) => `${members[node].name} at ${members[node].address} ${split(members[node].time)}`;
  const name = hasSteps ? "steps" : "calls";
  drawChart(hasSteps ? "Steps a second" : "Calls a second", "seconds ago", [[name, BLUE, rates(hasSteps ? "step" : "calls")]], { fromZero: true });
  const bar = ({ time, is_member }) => {
    const parts = Object.entries(time ?? {}).map(([doing, share]) => element("span", [], { className: doing, style: `flex: ${1000 * share}` }));
    return time ? element("div", parts, { className: "bar", title: split(time) }) : is_member ? "not timed yet" : "waits to be let in";
  };
  const busiest = members.length > 20 ? [...members].sort((a, b) => (b.time?.computing ?? 0) - (a.time?.computing ?? 0)) : members;
  fillTable("members", ["Node", "The last minute", "Computing"], busiest.map((one) => [one.name, bar(one), one.time ? percent(one.time.computing) : ""]));
  const order = (link) => (link.kind === "down" ? 0 : link.bytes_per_second ?? 1e15 + (link.kind === "direct"));
  const links = [...cluster.links].sort((a, b) => order(a) - order(b));
  fillTable("links", ["Between", "Kind", "Speed", "Traffic"], links.map((one) => [one.nodes.join(" and "), one.kind, one.bytes_per_second ? bitRate(one.bytes_per_second) : "not probed", one.traffic_bytes_per_second ? bitRate(one.traffic_bytes_per_second) : "little"]));
  showEvents(cluster);
}

function showMesh(node) {
  const [latest, now] = data.history.at(-1);
  offer(field, Object.keys(now.value));
  const at = (fact, then = now) => (Object.hasOwn(then[fact], field.value) ? then[fact][field.value] : null);
  const holder = (fact) => (node[fact]?.[field.value] && typeof node[fact] === "object" ? node[fact][field.value] : node[fact]);
  showFacts(node.nodes ? `${short(at("value"))} over ${counted(node.nodes, "node")}` : "No readings", {
    [Array.isArray(node.value) ? "coordinate" : "field"]: typeof node.value === "object" && field.value,
    state: node.settled ? "settled" : "settling",
    median: at("median") !== null && short(at("median")),
    lowest: at("min") !== null && `${short(at("min"))} at ${holder("min_node")}`,
    highest: at("max") !== null && `${short(at("max"))} at ${holder("max_node")}`,
    "seen from": node.name,
  });
  const lines = [["highest", ORANGE, "max"], ["lowest", GREY, "min"], ["median", GREEN, "median"], ["mean", BLUE, "value"]];
  drawChart("The readings", "seconds ago", lines.map(([name, colour, fact]) => [name, colour, data.history.map(([time, then]) => [time - latest, at(fact, then)])]));
  const isShared = node.neighbours.some((one) => one.value !== null);
  const row = (one) => [one.name, one.address, `${one.silent_seconds.toFixed(1)} s ago`, ...(isShared ? [flat(one.value).slice(0, 4).map(short).join(", ")] : [])];
  fillTable("neighbours", ["Node", "Address", "Heard", ...(isShared ? ["Reading"] : [])], node.neighbours.map(row));
}

function show(problem = null) {
  const status = data?.status;
  const silence = data?.problem && (status ? `The cluster has not answered for ${duration(data.age)}.` : data.problem);
  const trouble = status?.ended || problem || silence;
  const textContent = `${trouble}${status ? " This is its last picture." : ""}`;
  Object.assign(byId("banner"), { hidden: !trouble, textContent, className: status?.ended ? "note ended" : "note" });
  byId("cluster").textContent = data ? `· ${status?.kind ?? ""} ${data.cluster}` : "";
  for (const card of document.querySelectorAll("[data-for]")) card.hidden = !card.dataset.for.includes(status?.kind);
  Object.assign(byId("bottleneck"), { hidden: !status?.bottleneck, textContent: status?.bottleneck?.text });
  coordinate.hidden ||= status?.kind !== "paced";
  field.hidden ||= status?.kind !== "mesh";
  if (status) ({ paced: showPaced, blind: showBlind, mesh: showMesh })[status.kind](status);
}

let lost = null; // set while this page's own server is away

async function refresh() {
  try {
    data = await (await fetch("data.json", { signal: AbortSignal.timeout(20000) })).json();
    lost = null;
  } catch {
    lost = "The dashboard's server does not answer.";
  }
  setTimeout(refresh, lost ? 2000 : 500);
  show(lost);
}

byId("scale").style.background = COLOUR_SCALE;
addTip(canvas, byId("tip"), (node) => describeNode(node));
coordinate.onchange = field.onchange = window.onresize = () => show(lost);
refresh();
