"use strict";

const REFRESH_MS = 2000;
// A large centre's page refreshes less often, to stay under this rate on a metered link.
const BYTES_A_SECOND = 20000;
const PATIENCE_MS = 10000;
// A plot spans at least this many samples, so that a young node's first points are not stretched.
const MIN_SPAN = 12;
const STATION_TONES = { answering: "good", unanswered: "warn", silent: "bad", unknown: "" };
const VERDICT_TONES = { good: "good", idle: "", starting: "", warning: "warn", outage: "bad" };
const TONES_BY_URGENCY = ["bad", "warn", "", "good"];
// Something that is over at once, such as a damaged frame, still counts as wrong if it has come again this recently.
const FRESH_SECONDS = 60;
// Up to so many, faults and sites are shown whole.
const FEW_FAULTS = 5;
const FEW_SITES = 2;

// What the reader has opened or closed outlives a refresh.
const opened = new Map();
let showsAllFaults = false;
let latest = null;

// Strings become text nodes, so nothing from the node is ever read as markup.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter((child) => child !== null));
  return element;
}
const html = (tag, classes, ...children) => fill(document.createElement(tag), { class: classes }, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const byId = (id) => document.getElementById(id);

const count = (number) => number.toLocaleString("en");
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const sum = (tally) => Object.values(tally).reduce((total, number) => total + number, 0);
const percent = (share) => `${Math.round(share * 100)}%`;
const smallPercent = (share) => `${+(share * 100).toPrecision(2)}%`;
const delay = (seconds) =>
  seconds >= 1 ? `${+seconds.toFixed(1)} s` : `${+(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
const megabytes = ({ megabytes_a_month: size }) => `${count(size < 10 ? size : Math.round(size))} MB`;
const ago = (seconds) => (seconds === null ? "never" : `${span(seconds)} ago`);

// The node gives ages, because its own clock may be anything.
function clock(seconds) {
  if (seconds === null) return "never";
  const then = new Date(latest.fetched - seconds * 1000);
  const day = then.toDateString() === new Date().toDateString() ? {} : { day: "numeric", month: "short" };
  return then.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit" });
}

function span(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

const badge = (tone, text) => html("span", `badge ${tone}`, text);
const upOrDown = (up) => (up ? badge("good", "up") : badge("bad", "down"));

// A fact whose value is null is left out.
function facts(pairs) {
  const known = Object.entries(pairs).filter(([, value]) => value !== null);
  return html("dl", "", ...known.map(([name, value]) => html("div", "", html("dt", "", name), html("dd", "", value))));
}

function card(name, kind, state, ...body) {
  return html("article", "", html("header", "", html("h3", "", name, " ", html("span", "quiet", kind)), state), ...body);
}

function drops(tally) {
  const reasons = Object.entries(tally).filter(([, number]) => number > 0);
  return reasons.map(([reason, number]) => `${count(number)} ${reason}`).join(", ") || "none";
}

// The least of 1, 2, 5, 10, 20... times a power of ten that is not below `value`.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].map((step) => step * power).find((top) => top >= value * 0.999);
}

function plot(title, now, values, leastTop, format, history) {
  const top = roundUp(Math.max(leastTop, ...values));
  const width = Math.max(values.length - 1, MIN_SPAN);
  const x = (index) => width - (values.length - 1 - index);
  // "h0" draws a lone point as a dot.
  const line = values.map((value, index) =>
    value === null ? "" : `${(values[index - 1] ?? null) === null ? "M" : "L"}${x(index)} ${1 - value / top}h0`);
  // The wait for the first connection after this node's start is no outage.
  const isFromStart = latest.status.uptime_seconds <= (values.length + 1) * history.step_seconds;
  const first = isFromStart ? history.loss.findIndex((loss) => loss !== null) : -1;
  const outages = history.loss.map((loss, index) =>
    loss === null && index > first && x(index) > 0 ? `M${x(index)} 0h-1v1h1z` : "");
  const period = span(width * history.step_seconds);
  return html("figure", "",
    html("figcaption", "", html("span", "", `${title} `, html("b", "", now)), `0 to ${format(top)}`),
    svg("svg", { viewBox: `0 0 ${width} 1`, preserveAspectRatio: "none", role: "img", "aria-label": `${title}, last ${period}` },
      svg("path", { class: "outage", d: outages.join("") }),
      svg("path", { class: "line", d: line.join("") })),
    html("div", "quiet", html("span", "", `${period} ago`), "now"));
}

function report(health) {
  return html("p", "quiet", `Its report, ${ago(health.age_seconds)}: ` + [
    `running for ${span(health.uptime_seconds)}`,
    `${health.ports_up} of ${plural(health.ports, "port")} up`,
    plural(health.bad_frames, "bad frame"),
    `${count(health.wire_link_fails)} WIRE_LINK_FAIL`,
    `${count(health.spool_entries)} spooled`,
    `${count(health.spool_set_aside)} set aside`,
    `${health.loss_percent}% of our packets lost`,
  ].join(", "));
}

const sitesOf = ({ peers, partner }) => peers.filter((peer) => peer.name !== partner?.name);
const isFailing = ({ state }) => state === "silent" || state === "unanswered";

// A peer with its stations and faults, and the one word that sums them up.
function site(peer, status) {
  const stations = status.stations.filter((station) => station.peer === peer.name);
  const faults = status.faults.filter((fault) => fault.peer === peer.name && isCurrent(fault));
  const standing = faults.filter((fault) => fault.standing);
  const failing = peer.up ? stations.filter(isFailing) : [];
  // The faults of a standby are only warnings while its primary is up.
  const toneOf = (kind) => (standing.find((fault) => fault.kind === kind)?.severity === "warning" ? "warn" : "bad");
  const [tone, state] =
    peer.starting ? ["", "starting"]
    : !peer.up ? [toneOf("out"), "down"]
    : standing.some((fault) => fault.kind === "far_port_down") ? [toneOf("far_port_down"), "port down"]
    : !failing.length && standing.some((fault) => fault.kind === "refuses_every_read") ? ["bad", "refusing"]
    : failing.length || standing.some((fault) => fault.severity === "critical") ? ["bad", "no answer"]
    : peer.path === "backup" ? ["warn", "on backup"]
    : standing.some((fault) => fault.kind === "backup_down") ? ["warn", "no backup"]
    : standing.length ? ["warn", "fault"]
    : ["good", "up"];
  return { peer, stations, faults, failing, tone, state };
}

// A number finds the site that lists that station, also within a range.
function isSought({ peer }) {
  const text = byId("find").value.trim().toLowerCase();
  const lists = [...peer.stations.matchAll(/(?<![\w-])(\d+)(?:-(\d+))?/g)];
  return peer.name.toLowerCase().includes(text) || lists.some(([, first, last]) => +text >= +first && +text <= +(last ?? first));
}

function siteRow({ peer, failing, tone, state }) {
  const labelled = (classes, label, ...children) =>
    fill(html("span", classes, ...children), children.some(Boolean) ? { "data-label": label } : {}, []);
  const path = ({ way, up, starting }) =>
    html("span", `toned ${up ? "good" : starting ? "" : "bad"}`, `${up ? "✓" : starting ? "…" : "✗"}\u00a0${way}`);
  const failed = failing.map(({ station }) => station).join(", ");
  const silent = failed ? html("b", "toned bad", ` ✗\u00a0${failed}`) : null;
  return html("summary", "site",
    html("h3", "", peer.name),
    badge(tone, state),
    labelled("stations", "Stations", failed === peer.stations ? null : peer.stations, silent),
    html("span", "paths", ...peer.paths.map(path), peer.up && peer.path === "backup" && state !== "on backup" ? "on backup" : null),
    html("span", "facts",
      html("span", "", peer.up && peer.round_trip_seconds !== null ? delay(peer.round_trip_seconds) : ""),
      html("span", "", (peer.signal_dbm ?? null) === null ? "" : `${peer.signal_dbm} dBm`),
      labelled("", "monthly", peer.data ? megabytes(peer.data) : ""),
      labelled("", "farbus", peer.version ?? ""),
      labelled("", "heard", clock(peer.last_heard_seconds))));
}

function siteDetail({ peer, stations, faults }) {
  const { history } = peer;
  const current = (value, format) => (peer.up && value !== null ? format(value) : "–");
  const station = ({ station, state }) => badge(STATION_TONES[state], `station ${station} ${state}`);
  return html("div", "detail",
    faults.length ? html("ul", "faults", ...faults.map(faultItem)) : null,
    stations.length ? html("p", "badges", ...stations.map(station)) : null,
    facts({
      Node: `${peer.id}`,
      "Last heard": ago(peer.last_heard_seconds),
      Address: peer.address,
      "Open requests": count(peer.queued),
      Data: peer.data && `${megabytes(peer.data)} a month, going by ${span(peer.data.measured_seconds)}`,
    }),
    html("div", "plots",
      plot("Round trip", current(peer.round_trip_seconds, delay), history.round_trip_seconds, 0.01, delay, history),
      plot("Loss", current(peer.loss, percent), history.loss, 0.1, percent, history)),
    peer.report && report(peer.report));
}

function siteItem(site) {
  const { name } = site.peer;
  const open = opened.get(name) ?? sitesOf(latest.status).length <= FEW_SITES;
  const row = fill(siteRow(site), { "data-name": name }, []);
  row.addEventListener("click", (event) => {
    event.preventDefault();
    opened.set(name, !open);
    show();
  });
  return html("article", "", fill(html("details", "", row, open ? siteDetail(site) : null), open ? { open: "" } : {}, []));
}

function cacheSummary({ hits, misses, watched, oldest_seconds }) {
  const share = hits ? `${percent(hits / (hits + sum(misses)))} of reads` : "no hits";
  return `${share}, ${count(watched)} watched${oldest_seconds ? `, oldest ${delay(oldest_seconds)}` : ""}`;
}

function centreCards(status) {
  const { name, id, partner, peers } = status;
  if (!partner) return [];
  const { peer, tone, state } = site(peers.find((peer) => peer.name === partner.name), status);
  const own = card(name ?? `node ${id}`, `${partner.role === "standby" ? "primary" : "standby"}, this node`, upOrDown(true));
  const other = card(partner.name, partner.role, badge(tone, state), facts({
    "In step": partner.in_step === null ? null : partner.in_step ? "yes" : "no",
    "Last heard": ago(peer.last_heard_seconds),
    Address: peer.address,
    Release: peer.version,
  }));
return partner.role === "standby" ? [own, other] : [other, own];
}

function portCard({ name, protocol, up, frames, queued, dropped, master, cache, spool }) {
  return card(name, `port, ${protocol}`, upOrDown(up), facts({
    "Frames in": count(frames.in),
    "Frames out": count(frames.out),
    Queued: count(queued),
    Dropped: drops(dropped),
    "Master, as measured": master && (master.timeout_seconds ? `${delay(master.timeout_seconds)} × ${master.sends}` : "sends once"),
    Cache: cache && cacheSummary(cache),
    "Not from the cache": cache && drops(cache.misses),
    Spooled: spool && count(spool.pending) + (spool.pending ? `, oldest ${span(spool.oldest_seconds)}` : ""),
    "Set aside": spool && count(spool.set_aside),
  }));
}

function linkCard({ name, up, packets, retransmissions, queued, dropped, duty, duty_cycle, deliveries }) {
  const isRadio = duty !== null;
  return card(name, isRadio ? "link, radio" : "link, UDP", upOrDown(up), facts({
    "Packets in": count(packets.in),
    "Packets out": count(packets.out),
    Retransmitted: count(retransmissions),
    Queued: isRadio ? count(queued) : null,
    "On the air": isRadio ? smallPercent(duty) : null,
    "Duty cycle": duty_cycle && `${smallPercent(duty_cycle.limit)}, ${delay(duty_cycle.budget_seconds)} in hand`,
    Fragments: deliveries && drops(deliveries),
    Dropped: drops(dropped),
  }));
}

function stationRow({ station, port, peer, state, outcomes, last_answer_seconds }) {
  return html("tr", "",
    html("td", "", html("b", "", station), " ", html("span", "quiet", peer === null ? port : `${port} → ${peer}`)),
    html("td", "", badge(STATION_TONES[state], state)),
    html("td", "number wide", count(sum(outcomes))),
    html("td", "number", count(outcomes.silent + outcomes.abandoned + outcomes.failed)),
    html("td", "number", clock(last_answer_seconds)));
}

const keepsComing = ({ count, lasted_seconds, age_seconds }) =>
  count > 1 && lasted_seconds === null && age_seconds < Math.min(FRESH_SECONDS, latest.status.uptime_seconds);
const isWell = () => ["good", "idle", "starting"].includes(latest.status.verdict.level);
const isCurrent = (fault) => fault.standing || (keepsComing(fault) && !isWell());

function faultItem(fault) {
  const times = fault.count > 1 ? `, ${count(fault.count)} times` : "";
  const tone = !fault.standing ? "" : fault.severity === "critical" ? "bad" : "warn";
  // Config keys and commands stand between backquotes.
  const text = fault.text.split("`").map((part, index) => (index % 2 ? html("code", "", part) : part));
  const what = [html("b", "", fault.subject), ": ", ...text];
  if (!isCurrent(fault)) {
    return html("li", "over", badge("", "over"), html("p", "", html("b", "", `${pastTime(fault)}${times}. `), "At the time: ", ...what));
  }
  const when = `${fault.standing ? "since" : "last at"} ${clock(fault.age_seconds)}`;
  return html("li", "", badge(tone, fault.area), html("p", "", ...what, " ", html("span", "quiet when", `(${when}${times})`)));
}

function pastTime({ age_seconds, lasted_seconds, outlasted_run }) {
  if (lasted_seconds === null) return `Happened at ${clock(age_seconds)}`;
  if (outlasted_run) return `Stood from ${clock(age_seconds + lasted_seconds)} until a restart, ${span(lasted_seconds)} or more`;
  return `Ended at ${clock(age_seconds)}, after ${span(lasted_seconds)}`;
}

function announce(tone, text) {
  const banner = byId("verdict");
  banner.className = tone;
  // A screen reader speaks every change.
  if (banner.textContent !== text) banner.textContent = text;
}

function show() {
  const { status } = latest;
  const name = status.name ?? `node ${status.id}`;
  document.title = `${status.verdict.level === "outage" ? "✗ " : ""}${name} · farbus`;
  byId("name").textContent = name;
  byId("about").textContent = `node ${status.id} · farbus ${status.version} · started ${clock(status.uptime_seconds)}`;

  const wrong = status.faults.filter(isCurrent);
  byId("more").hidden = wrong.length <= FEW_FAULTS;
  byId("more").textContent = showsAllFaults ? "Show fewer" : `Show all ${count(wrong.length)}`;
  const urgency = ({ tone }) => TONES_BY_URGENCY.indexOf(tone);
  const sites = sitesOf(status).map((peer) => site(peer, status)).sort((a, b) => urgency(a) - urgency(b));
  byId("find").hidden = sites.length <= FEW_SITES;

  const focused = document.activeElement.dataset.name;
  const list = (id, all, item, shown = all) => {
    byId(id).replaceChildren(...shown.map(item));
    byId(id).closest("section").hidden = all.length === 0;
  };
  list("faults", wrong, faultItem, showsAllFaults ? wrong : wrong.slice(0, FEW_FAULTS));
  list("centres", centreCards(status), (card) => card);
  list("peers", sites, siteItem, sites.filter(isSought));
  list("devices", [...status.ports.map(portCard), ...status.links.map(linkCard)], (card) => card);
  list("stations", status.stations, stationRow);
  list("earlier", status.faults.filter((fault) => !wrong.includes(fault)), faultItem);
  [...document.querySelectorAll("[data-name]")].find((row) => row.dataset.name === focused)?.focus({ preventScroll: true });
}

async function refresh() {
  let pause = REFRESH_MS;
  // A tab that nobody sees must not spend a metered link, and new elements would undo a selection.
  if (!document.hidden && getSelection().isCollapsed) {
    try {
      const text = await (await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE_MS) })).text();
      const status = JSON.parse(text);
      if (!latest) byId("all-stations").open = sitesOf(status).length <= FEW_SITES;
      latest = { status, fetched: Date.now() };
      pause = Math.max(pause, (1000 * text.length) / BYTES_A_SECOND);
      document.body.classList.remove("stale");
    } catch {
      document.body.classList.add("stale");
      announce("bad", `The node does not answer.${latest ? ` What is shown is from ${clock(0)}.` : ""}`);
    }
    if (!document.body.classList.contains("stale")) {
      announce(VERDICT_TONES[latest.status.verdict.level], latest.status.verdict.text);
      show();
    }
  } else if (!document.hidden) {
    announce("", "Paused while text is selected");
  }
  setTimeout(refresh, pause);
}

byId("find").addEventListener("input", show);
byId("more").addEventListener("click", () => {
  showsAllFaults = !showsAllFaults;
  show();
});
refresh();
