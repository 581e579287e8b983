// The live view. live/server.py describes the updates. Text from the daemon is only ever set as textContent.

import { limitsOf, paint } from "./image.js";

const RETRY_MS = 1000;
const SERVER_SILENCE_MS = 5000; // The server answers twice a second, even without news.
const OLD_FRAME_S = 5; // A frame is marked as old this long after the next one could have come.
const LONGEST_ASPECT = 4; // A narrower frame is widened to this ratio, so that it can be seen and clicked.
const NOTICES = /( alarm$|^hold |^please$)/;
const NOT_LISTED = ["bench", "state", "frames", "last frame", "store"];

const $ = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const number = (value, digits = 5) => (value === null ? "–" : String(Number(value.toPrecision(digits))));
const percent = (share, digits) => `${number(100 * share, digits)} %`;
const utc = (seconds) => (Math.abs(seconds) < 2e11 ? new Date(1000 * seconds).toISOString().slice(11, 19) : "?");

function duration(seconds) {
  if (seconds < 100) return `${seconds.toFixed(0)} s`;
  return seconds < 6000 ? `${(seconds / 60).toFixed(0)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children); // Strings become text nodes.
  return made;
}

// Replace a list's items only if they differ, so that selected text stays selected and an alarm is announced once.
function fill(id, items) {
  const text = items.map((item) => item.textContent).join("");
  if (text !== $(id).textContent) $(id).replaceChildren(...items);
}

// Set an element's text only if it differs, for the same reasons and to spare the browser a layout.
function write(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

function plot(id, series, { x = {}, xAxis = {} } = {}) {
  const rule = { stroke: colour("rule"), width: 1 };
  const axis = { stroke: colour("dim"), grid: rule, ticks: { ...rule, size: 4 }, font: "11px system-ui" };
  const values = (_, ticks) => ticks.map((tick) => number(tick, 7));
  // A constant reading gets a narrow range around itself, and any other a margin of a tenth.
  const range = (_, least, most) => {
    const margin = (most - least) / 10 || Math.abs(most) / 100 || 1;
    return least === null ? [null, null] : [least - margin, most + margin];
  };
  const options = {
    width: 0, height: 0, legend: { show: false }, cursor: { show: false }, padding: [8, 16, 0, 0],
    scales: { x: { time: false, ...x }, y: { range } },
    axes: [{ ...axis, size: 24, values, ...xAxis }, { ...axis, size: 58, space: 24, values }],
    series: [{}, ...series.map((each) => ({ stroke: colour("data"), width: 1.5, points: { show: false }, ...each }))],
  };
  const chart = new uPlot(options, [[], ...series.map(() => [])], $(id));
  new ResizeObserver(() => chart.setSize({ width: $(id).clientWidth, height: $(id).clientHeight })).observe($(id));
  return chart;
}

const WHOLE = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000];
const CLOCK = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 43200, 86400, 604800, 2592000];
const overTime = { xAxis: { space: 75, incrs: CLOCK, values: (_, ticks) => ticks.map(utc) } };
export const charts = {
  spectrum: plot("spectrum", [{}], { xAxis: { incrs: WHOLE } }),
  curve: plot(
    "curve",
    [
      { stroke: colour("dim"), width: 1, spanGaps: true },
      { paths: () => null, points: { show: true, size: 7, fill: colour("data") } },
    ],
    {
      x: { range: [-3, 183] },
      xAxis: { splits: [0, 45, 90, 135, 180], values: (_, ticks) => ticks.map((tick) => `${tick}°`) },
    },
  ),
  temperature: plot("temperature", [{}], overTime),
  disk: plot("disk", [{}], overTime),
};

export let frame = null;
let limits = null;
let room = $("image-box").getBoundingClientRect(); // Kept, as asking for it would lay out the page again.
let status = null;

function showImage() {
  if (!frame) return;
  const [rows, columns] = frame.shape;
  const aspect = Math.min(Math.max(columns / rows, 1 / LONGEST_ASPECT), LONGEST_ASPECT);
  const width = Math.max(Math.min(room.width, room.height * aspect), 1);
  Object.assign($("image-frame").style, { width: `${width}px`, height: `${width / aspect}px` });
  if (!limits || $("range").value !== "held") limits = limitsOf(frame, $("range").value);
  paint($("image"), frame, limits, $("stretch").value, width * devicePixelRatio, (width / aspect) * devicePixelRatio);
  write("black", number(limits[0]));
  write("white", number(limits[1]));
}

function showSpectrum() {
  if (!frame) return;
  const [rows, columns] = frame.shape;
  const row = Math.min(Math.max(Math.floor($("row").valueAsNumber) || 0, 0), rows - 1);
  if ($("row").valueAsNumber !== row && $("row").value) $("row").value = row;
  Object.assign($("row-mark").style, { bottom: `${(100 * row) / rows}%`, height: `${100 / rows}%` });
  const readings = Array.from(frame.pixels.subarray(row * columns, (row + 1) * columns));
  charts.spectrum.setData([[...readings.keys()], readings.map((value) => (Number.isFinite(value) ? value : null))]);
}

function showCurve({ points, quick_look: look }) {
  const sorted = [...points].sort((a, b) => a[0] - b[0]);
  const measured = [sorted.map((point) => point[0]), sorted.map((point) => point[2])];
  charts.curve.setData(uPlot.join([look ? [look.angles_deg, look.readings] : [[], []], measured]));
  ["Q", "U", "V"].forEach((name, k) => {
    const value = look?.polarisation[k] ?? null;
    write(`name-${k}`, look?.is_fraction ? `${name} / I` : name);
    write(`stokes-${k}`, look?.is_fraction ? `${(100 * value).toFixed(2)} %` : number(value, 4));
  });
  write("assumed", look
    ? `A quick look through an ideal plate of ${look.retardance_deg}°. ` +
      (look.is_fraction ? "" : "In the detector's units: fractions need a dark of this exposure.")
    : "Q, U and V follow once the plate has been through its angles.");
}

function showFrame(next) {
  if (String(next.shape) !== String(frame?.shape)) $("row").value = Math.floor(next.shape[0] / 2);
  frame = next;
  $("no-frame").hidden = true;
  $("image-frame").hidden = false;
  const name = frame.run ? `frame ${frame.step}` : `preview ${frame.step}, not stored`;
  write("frame-name", [frame.light, name, `${frame.shape[1]} × ${frame.shape[0]}`].filter(Boolean).join(" · "));
  write("exposure", `${number(frame.exposure_s, 4)} s`);
  write("level", number(frame.level));
  write("peak", number(frame.peak));
  write("saturated", percent(frame.saturated_share, 3));
  $("saturated").className = frame.saturated_share ? "bad" : "";
  $("filled").hidden = !frame.saturation_level;
  $("filled").value = frame.peak / (frame.saturation_level || Infinity);
  showImage();
  showSpectrum();
  showCurve(frame);
}

function showStatus(rows) {
  const { run } = status;
  write("bench", rows.bench);
  write("run-text", run ? `${run.plan}: ${rows.frames}${run.ending ? `, ${run.ending}` : ""}` : "");
  $("progress").hidden = !run?.steps || Boolean(run.ending);
  if (run?.steps) $("progress").value = run.stored / run.steps;
  rows.angles = rows.angles.replace(/(\S) (?=\S)/g, "$1\u00a0"); // Keep each name on one line with its angle.
  const lines = Object.entries(rows).filter(([heading]) => !NOT_LISTED.includes(heading));
  const notice = ([heading, text]) =>
    element("li", heading.startsWith("hold ") || heading === "please" ? "" : "alarm", element("b", "", heading), text);
  fill("notices", lines.filter(([heading]) => NOTICES.test(heading)).map(notice));
  const row = ([heading, text]) => [element("dt", "", heading), element("dd", "", text)];
  fill("rows", lines.filter(([heading]) => !NOTICES.test(heading)).flatMap(row));
}

// Show the state, or else `problem`: why nothing is known of it.
function showState(problem) {
  const state = problem ? "unknown" : status.state;
  $("gone").hidden = !problem;
  write("gone", problem ?? "");
  write("state", problem ? "no contact" : state.replace("_", " "));
  $("state").className = state;
  document.body.classList.toggle("stale", Boolean(problem));
  const warning = problem || Object.keys(status.alarms).length ? "⚠ " : "";
  document.title = `${warning}${$("state").textContent} · ${$("bench").textContent}`;
}

function show(update) {
  if (update.status) {
    status = update.status;
    showStatus(update.rows);
  }
  if (update.events) {
    const line = ([time, level, text]) => element("li", level, element("time", "", time), text);
    fill("events", update.events.reverse().map(line));
  }
  if (update.history) {
    const column = (k) => update.history.map((sample) => sample[k]);
    charts.temperature.setData([column(0), column(1)]);
    charts.disk.setData([column(0), column(2)]);
  }
  if (update.frame) showFrame(update.frame);
  if (update.daemon_utc) write("clock", `${utc(update.daemon_utc)} UTC`);
  if (update.daemon_utc && frame) {
    const age = Math.max(update.daemon_utc - frame.time_utc, 0);
    write("age", age < 1 ? "live" : `${duration(age)} old`);
    $("age").className = age > frame.exposure_s + OLD_FRAME_S ? "old" : "";
  }
  const gone = `The daemon has gone, or its link has: silent for ${duration(update.silent_s ?? 0)}. What follows is old.`;
  const problem = [status ? gone : "Waiting for the daemon.", update.trouble && `(${update.trouble})`].join(" ");
  showState(update.silent_s === null && status ? null : problem);
}

function connect() {
  const socket = Object.assign(new WebSocket(`ws://${location.host}/updates`), { binaryType: "arraybuffer" });
  let update = null;
  let timer = null;
  const lost = () => showState("The viewer does not answer, so what follows is old. Is “corsair watch --web” running?");
  const ask = () => {
    if (socket.readyState !== WebSocket.OPEN) return;
    socket.send(document.hidden ? "status" : "frames");
    timer = setTimeout(lost, SERVER_SILENCE_MS);
  };
  socket.onopen = ask;
  socket.onmessage = ({ data }) => {
    if (typeof data === "string") {
      update = JSON.parse(data);
      if (update.frame) return; // Its pixels come next.
    } else {
      update.frame.pixels = update.frame.dtype === "<u2" ? new Uint16Array(data) : new Float64Array(data);
    }
    clearTimeout(timer);
    try {
      show(update);
    } finally {
      ask();
    }
  };
  socket.onclose = () => {
    clearTimeout(timer);
    lost();
    setTimeout(connect, RETRY_MS);
  };
}

$("image").addEventListener("click", (event) => {
  const { bottom, height } = $("image").getBoundingClientRect();
  $("row").value = Math.floor(((bottom - event.clientY) / height) * frame.shape[0]);
  showSpectrum();
});
$("row").addEventListener("input", showSpectrum);
$("stretch").addEventListener("change", showImage);
$("range").addEventListener("change", showImage);
new ResizeObserver(([{ contentRect }]) => {
  room = contentRect;
  showImage();
}).observe($("image-box"));
connect();
