// Shows the mount's status once a second. Names come from outside, so they only ever become text nodes.
"use strict";

const TIERS = ["cache", "surrogate", "pump"];
const PLOT = { seconds: 60, step: 10, height: 100 };
const LISTED_MAX = 10, CONFLICTS_OPEN = 3;
const rates = [];
let previous = null;

const $ = (selector, within = document) => within.querySelector(selector);
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  return `${+value.toFixed(value < 100 && power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(seconds) {
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(each => seconds >= each[1]) ?? ["s", 1];
  return `${+(seconds / length).toFixed(1)} ${unit}`;
}

// Leaving equal text alone keeps the selection, and keeps screen readers quiet.
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Keeps the row of every item that stays, so that focus and half-typed text survive a refresh.
function showRows(list, template, items, keyOf, show) {
  const keys = new Set(items.map(keyOf));
  for (const row of [...list.children]) if (!keys.has(row.key)) row.remove();
  const rows = new Map([...list.children].map(row => [row.key, row]));
  let next = list.firstElementChild;
  for (const item of items) {
    const row = rows.get(keyOf(item)) ?? $(template).content.firstElementChild.cloneNode(true);
    row.key = keyOf(item);
    if (row === next) next = next.nextElementSibling;
    else list.insertBefore(row, next);
    show(row, item);
  }
}

async function ask(name, options) {
  const response = await fetch(name, { ...options, signal: AbortSignal.timeout(40000) }).catch(() => {
    throw new Error("'stagefs ui' does not answer. Start it again, and open the address that it prints.");
  });
  if (response.headers.get("Content-Type") !== "application/json") throw new Error(await response.text());
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

async function run(...words) {
  let done = true;
  try {
    const answer = await ask("command", { method: "POST", body: JSON.stringify(words) });
    write($("#message"), answer.messages.join(" "));
  } catch (error) {
    write($("#message"), error.message);
    done = false;
  }
  await refresh();
  return done;
}

function onSubmit(form, command) {
  form.onsubmit = async event => {
    event.preventDefault();
    if (await run(...command($("input", form).value))) form.reset();
  };
}

function showLink(element, state, milliseconds) {
  const isUp = ["connected", "reintegrating", "active", "standby"].includes(state);
  element.dataset.state = state;
  write(element, isUp && milliseconds ? `${state}\n${+milliseconds.toPrecision(2)} ms` : state);
}

function showMachines(status) {
  write($("#mountpoint"), status.mountpoint);
  write($("#device"), status.device);
  write($("#source"), status.source + (status.read_only ? " (read-only)" : ""));
  write($("#pump-trouble"), status.pump.trouble);
  write($("#cache-text"), `Cache: ${size(status.cache.bytes)} of ${size(status.cache.limit)}`);
  $("#cache").value = status.cache.bytes / status.cache.limit;
  showLink($("#pump-link"), status.state, status.pump.latency_ms);
  const wanted = status.state === "disconnected" ? "online" : "offline";
  write($("#link-switch"), `Go ${wanted}`);
  $("#link-switch").onclick = () => run(wanted);

  const none = { url: "", state: "none", reason: "Add one with 'stagefs surrogate add URL'." };
  const surrogates = status.surrogates.length ? status.surrogates : [none];
  showRows($("#surrogates"), "#surrogate-row", surrogates, each => each.url, (row, each) => {
    write($(".url", row), each.url);
    write($(".detail", row), each.reason || `${size(each.used)} of ${size(each.quota)}`);
    showLink($(".link", row), each.state, each.latency_ms);
  });
}

function drawPlot() {
  const peak = Math.max(...rates.map(rate => rate.reduce((sum, part) => sum + part)), 0);
  write($("#peak"), peak ? `The last minute; at most ${size(peak)}/s` : "Nothing was read in the last minute.");
  const bars = [];
  rates.forEach((rate, second) => {
    let y = PLOT.height;
    rate.forEach((bytes, tier) => {
      if (!bytes) return;
      const bar = document.createElementNS($("#plot").namespaceURI, "rect");
      const height = PLOT.height * bytes / peak;
      y -= height;
      const x = (PLOT.seconds - rates.length + second) * PLOT.step;
      Object.entries({ x, y, height, width: PLOT.step - 1, class: TIERS[tier] })
        .forEach(([name, value]) => bar.setAttribute(name, value));
      bars.push(bar);
    });
  });
  $("#plot").replaceChildren(...bars);
}

function showReads(read) {
  for (const tier of TIERS) write($(`#read-${tier}`), size(read[tier]));
  const seconds = previous ? (performance.now() - previous.time) / 1000 : 0;
  if (previous && seconds < 0.9) return;
  if (previous) rates.push(TIERS.map(tier => Math.max(0, read[tier] - previous.read[tier]) / seconds));
  if (rates.length > PLOT.seconds) rates.shift();
  previous = { read, time: performance.now() };
  drawPlot();
}

function showStaging({ staging, surrogates, rules }) {
  const total = key => surrogates.reduce((sum, each) => sum + each[key], 0);
  $("#staging").value = total("used") / (total("quota") || 1);
  write($("#staging-text"), `${count(staging.files, "file")} staged, in ${size(total("used"))} of a quota of ` +
    `${size(total("quota"))}${staging.pending ? `; ${staging.pending} to go` : ""}.` +
    (staging.off_because ? ` Staging is off, because ${staging.off_because}.` : ""));
  const inForce = rules.filter(rule => rule.in_force);
  const pauses = inForce.filter(rule => rule.pauses).map(rule => `. Paused: ${rule.pauses}`).join("");
  write($("#rules"), inForce.length ? `Rules in force: ${inForce.map(rule => rule.name).join(", ")}${pauses}` : "");
}

function showPath(row, role, { path, priority }) {
  const input = $("input", row), remove = $("button", row);
  write($("span", row), path);
  input.setAttribute("aria-label", `Priority of ${path} in ${role}`);
  remove.setAttribute("aria-label", `Remove ${path} from ${role}`);
  if (document.activeElement !== input) input.value = priority;
  input.onchange = () => input.reportValidity() && run("role", "add", "--priority", input.value, "--", role, path);
  remove.onclick = () => run("role", "remove", "--", role, path);
}

function showRole(row, { name, on, paths }) {
  const toggle = $("[role=switch]", row), remove = $("button", row);
  write($("b", row), name);
  toggle.checked = on;
  toggle.onchange = () => run("role", toggle.checked ? "on" : "off", "--", name);
  remove.hidden = name === "default";
  remove.setAttribute("aria-label", `Remove the role ${name}`);
  remove.onclick = () => confirm(`Remove the role ${name}?`) && run("role", "remove", "--", name);
  showRows($("ul", row), "#path-row", paths, each => each.path, (line, each) => showPath(line, name, each));
  $("form input", row).setAttribute("aria-label", `A folder to add to ${name}`);
  onSubmit($("form", row), path => ["role", "add", "--", name, path]);
}

function showTransfer(row, { kind, path, done, left, rate, seconds_left: seconds }) {
  const facts = [left && `${size(left)} to go`, `${size(rate)}/s`, seconds && `${duration(seconds)} left`];
  write($("p", row), `${kind[0].toUpperCase()}${kind.slice(1)}${path && ` ${path}`}: ${facts.filter(Boolean).join(", ")}`);
  Object.assign($("progress", row), { hidden: !left, value: done / (done + left || 1), ariaLabel: kind });
}

function showPins({ pins, pinned }) {
  write($("#pinned"), !pins.length ? "Nothing. Pinned files stay on this laptop, to be read offline."
    : `${size(pinned.bytes)} of at most ${size(pinned.limit)}` +
      `${pinned.pending ? `; ${count(pinned.pending, "file")} not fetched yet` : ""}.`);
  showRows($("#pins"), "#pin-row", pins, pin => pin.path, (row, { path, bytes, fits }) => {
    write($("span", row), path);
    write($("p", row), fits ? size(bytes) : `${size(bytes)}; does not fit in the cache`);
    $("button", row).setAttribute("aria-label", `Unpin ${path}`);
    $("button", row).onclick = () => run("unpin", "--", path);
  });
}

// Marks the lines that the other side lacks, and scrolls to the first of them.
function showText(box, text, otherText) {
  const linesOf = whole => whole.split(/(?<=\n)/), others = new Set(linesOf(otherText));
  box.hidden = false;
  box.replaceChildren();
  for (const line of linesOf(text))
    box.append(others.has(line) ? line : Object.assign(document.createElement("mark"), { textContent: line }));
  box.scrollTop = ($("mark", box)?.offsetTop ?? 0) - box.clientHeight / 3;
}

function describeSide(side, kind, preview) {
  if (!side) return kind === "rename" ? "Not under this name." : "Removed.";
  const note = preview?.error ? ` It cannot be read now: ${preview.error}.`
    : preview?.text === null ? " It is not text." : preview?.cut ? " Only its start is shown." : "";
  return `${side.type === "file" ? size(side.bytes) : side.type === "folder" ? "A folder" : "A link or special file"}, ` +
    `changed ${new Date(side.time * 1000).toLocaleString()}.${note}`;
}

async function showSides(row, conflict) {
  const previews = await ask("conflict", { method: "POST", body: JSON.stringify([conflict.copy || conflict.path]) })
    .catch(error => ({ laptop: { error: error.message }, desktop: { error: error.message } }));
  for (const [side, other] of [["laptop", "desktop"], ["desktop", "laptop"]]) {
    const box = $(`[data-side=${side}]`, row), text = previews[side]?.text;
    write($("p", box), describeSide(conflict[side], conflict.kind, previews[side]));
    if (text) showText($("pre", box), text, previews[other]?.text ?? text);
  }
}

function showConflict(row, conflict) {
  const { path, copy, reason } = conflict, details = $("details", row);
  if (!details.ontoggle) {
    details.ontoggle = () => details.open && showSides(row, conflict);
    details.open = [...row.parentNode.children].indexOf(row) < CONFLICTS_OPEN;
  }
  write($("b", row), path);
  write($("p", row), copy ? `${reason}; see also ${copy}` : reason);
  $(".choices", row).setAttribute("aria-label", path);
  for (const button of row.querySelectorAll("button"))
    button.onclick = () =>
      (button.value === "both" || confirm(`Keep the ${button.value}'s ${path}, and discard the other?`)) &&
      run("conflicts", "resolve", "--keep", button.value, "--", copy || path);
}

function showUnsentFile(row, { path, bytes, actions, state }) {
  write($("span", row), path);
  write($("p", row), `${actions.join(", ")}${bytes ? ` (${size(bytes)})` : ""}; ${state}`);
}

function showChanges({ unsent, unsent_list: files = [], stranded, refused, conflicts, conflict_list: list }) {
  const listed = files.slice(0, LISTED_MAX);
  const hasMore = listed.reduce((sum, file) => sum + file.changes, 0) < unsent.changes;
  write($("#unsent"), !unsent.changes ? "None in this mount."
    : `${count(unsent.changes, "change")}, ${size(unsent.bytes)}.${hasMore ? " 'stagefs unsent' lists them all." : ""}`);
  showRows($("#unsent-files"), "#unsent-row", listed, file => file.path, showUnsentFile);
  showRows($("#refused"), "#refused-row", refused, each => each,
    (row, each) => write(row, `The desktop refuses ${each.path}: ${each.reason}`));
  showRows($("#stranded"), "#refused-row", stranded, each => each.state_folder, (row, each) => write(row, each.message));
  write($("#conflict-count"), conflicts ? `${count(conflicts, "file")} changed on both sides.` : "None.");
  showRows($("#conflicts"), "#conflict-row", list, each => JSON.stringify(each), showConflict);
}

async function refresh() {
  try {
    const status = await ask("status");
    showMachines(status);
    showReads(status.read);
    showStaging(status);
    showRows($("#roles"), "#role-row", status.roles, role => role.name, showRole);
    showRows($("#transfers"), "#transfer-row", status.transfers ?? [], each => each.kind, showTransfer);
    $("#no-transfers").hidden = status.transfers?.length > 0;
    showPins(status);
    showChanges(status);
    write($("#trouble"), status.settings.mistake);
  } catch (error) {
    write($("#trouble"), error.message);
  }
}

async function keepFresh() {
  if (!document.hidden) await refresh();
  setTimeout(keepFresh, 1000);
}

$("#stage").onclick = () => run("stage");
onSubmit($("#new-pin"), path => ["pin", "--no-wait", "--", path]);
onSubmit($("#new-role"), name => ["role", "add", "--", name]);
keepFresh();
