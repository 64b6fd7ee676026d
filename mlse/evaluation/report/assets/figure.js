/** One view of the explorer as a Plotly figure: a status strip over two columns of plots. */

const BAND = "rgba(11, 99, 197, 0.2)";
const MEASURED = "#00805e";
const BASELINE = "#e69f00";
const REJECTED = "#d01c1c";
const EVENT = "#8a4fbf";
const START_UP = "rgba(120, 130, 145, 0.14)";
const STATUS_COLOURS = ["#b5dfc6", "#f0b000", "#e8590c", "#b05cc6", "#c01818"];
const COLUMNS = [[0, 0.465], [0.535, 1]];
const PIXELS = { strip: 14, plot: 128, gap: 52, top: 24, bottom: 46 };

function decode(text, Type) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return Array.from(new Type(bytes.buffer), (value) => (Number.isFinite(value) ? value : NaN));
}

/** The plots of a view, in reading order. One with an error beside it starts a row. */
function plotsOf(view, called) {
  const plots = [];
  for (const panel of view.panels) {
    const read = (name) => (name in panel ? decode(view.arrays[panel[name]], Float32Array) : null);
    const time = decode(view.arrays[panel.time], Float64Array);
    const [estimate, half, truth, baseline] = ["estimate", "half_width", "truth", "baseline"].map(read);
    const compared = estimate && truth;
    if (compared && plots.length % 2) plots.push(null);
    plots.push({
      title: `<b>${plain(panel.title)}</b>  ${plain(panel.unit)}`,
      time, estimate, truth, baseline,
      measured: read("measured"),
      rejected: read("rejected"),
      rejectedTime: "rejected" in panel ? decode(view.arrays[panel.rejected_time], Float64Array) : null,
      low: half && estimate.map((value, i) => value - half[i]),
      high: half && estimate.map((value, i) => value + half[i]),
    });
    if (compared) {
      plots.push({
        title: `Error: ${called("estimate")} − ${called("truth")}  ${plain(panel.unit)}`,
        time,
        error: estimate.map((value, i) => value - truth[i]),
        baseline: baseline && baseline.map((value, i) => value - truth[i]),
        low: half && half.map((value) => -value),
        high: half,
      });
    }
  }
  return plots;
}

/** A closed outline per unbroken stretch, so that no band is drawn across a gap. */
function bandOutline({ time, low, high }) {
  const x = [];
  const y = [];
  let first = 0;
  for (let end = 0; end <= time.length; end++) {
    if (end < time.length && !Number.isNaN(low[end])) continue;
    if (end > first) {
      for (let i = first; i < end; i++) { x.push(time[i]); y.push(high[i]); }
      for (let i = end - 1; i >= first; i--) { x.push(time[i]); y.push(low[i]); }
      x.push(null);
      y.push(null);
    }
    first = end + 1;
  }
  return { x, y };
}

/** A line cannot show a value with a gap on each side, so those get a dot. */
function lineTrace(name, time, y, line) {
  const empty = (i) => !Number.isFinite(y[i]);
  const alone = y.flatMap((_, i) => (!empty(i) && empty(i - 1) && empty(i + 1) ? [i] : []));
  const hovertemplate = name === "error" ? "%{y:.3~g}" : "%{y:.7~g}";
  const traces = [{ name, x: time, y, mode: "lines", line, hovertemplate }];
  if (alone.length) {
    traces.push({
      x: alone.map((i) => time[i]), y: alone.map((i) => y[i]),
      mode: "markers", marker: { color: line.color, size: 3 }, hoverinfo: "skip",
    });
  }
  return traces;
}

function tracesOf(plot, called) {
  const traces = [];
  if (plot.low) {
    traces.push({
      name: "band", ...bandOutline(plot), mode: "none", fill: "toself", fillcolor: BAND, hoverinfo: "skip",
    });
  }
  const lines = {
    baseline: { color: BASELINE, width: 1 },
    measured: { color: MEASURED, width: 1 },
    estimate: { color: BLUE, width: 1.6 },
    error: { color: BLUE, width: 1 },
    truth: { color: INK, width: 1.2, dash: "4px,3px" },
  };
  for (const [name, line] of Object.entries(lines)) {
    if (plot[name]) traces.push(...lineTrace(called(name), plot.time, plot[name], line));
  }
  if (plot.rejected) {
    traces.push({
      name: "rejected", x: plot.rejectedTime, y: plot.rejected, mode: "markers", hovertemplate: "%{y:.7~g}",
      marker: { color: REJECTED, size: 6 },
    });
  }
  return traces;
}

/** The y range that fits a span of time. The start-up would flatten all else, so it may overflow. */
function fittedRange(plot, [from, to], settled) {
  const start = settled !== null && to > settled ? Math.max(from, settled) : from;
  let [low, high] = [Infinity, -Infinity];
  for (const name of ["estimate", "truth", "error", "measured", "low", "high"]) {
    plot[name]?.forEach((value, i) => {
      // A point just outside the span counts too: its line runs into view.
      if ((plot.time[i + 1] ?? Infinity) <= start || (plot.time[i - 1] ?? -Infinity) >= to) return;
      if (value < low) low = value;
      if (value > high) high = value;
    });
  }
  if (low > high) return [-1, 1];
  const margin = 0.07 * (high - low) || 1e-3 * Math.abs(high) || 1e-3;
  return [low - margin, high + margin];
}

/** One path per status for all of its runs: a shape for each run would be slow. */
function statusPaths(view) {
  const edges = decode(view.arrays[view.status.edges], Float64Array);
  const paths = new Map();
  decode(view.arrays[view.status.codes], Float32Array).forEach((code, i) => {
    const [left, right] = [edges[i], edges[i + 1]];
    paths.set(code, `${paths.get(code) ?? ""}M${left},0L${right},0L${right},1L${left},1Z`);
  });
  return { paths: [...paths].sort(([a], [b]) => a - b), span: [edges[0], edges.at(-1)] };
}

function buildFigure(view, called) {
  const plots = plotsOf(view, called);
  const { paths, span } = statusPaths(view);
  const rows = Math.ceil(plots.length / 2);
  const columns = plots.length > 1 ? COLUMNS : [[0, 1]];
  const inner = PIXELS.strip + rows * (PIXELS.plot + PIXELS.gap);
  const traces = [];
  const layout = {
    font: FONT,
    height: inner + PIXELS.top + PIXELS.bottom,
    margin: { l: 64, r: 12, t: PIXELS.top, b: PIXELS.bottom, autoexpand: false },
    showlegend: false,
    hovermode: "x unified",
    dragmode: "zoom",
    annotations: [],
    shapes: [],
  };

  let axes = 0;
  function addAxes(label, column, top, height, xaxis, yaxis) {
    const suffix = axisSuffix(axes++);
    const [x, y] = [`x${suffix}`, `y${suffix}`];
    layout[`xaxis${suffix}`] = {
      type: "linear", domain: columns[column], anchor: y, matches: suffix ? "x" : undefined,
      range: [...span], gridcolor: GRID, zeroline: false, hoverformat: ".3f", exponentformat: "none",
      ...xaxis,
    };
    layout[`yaxis${suffix}`] = {
      type: "linear", domain: [Math.max(0, 1 - (top + height) / inner), 1 - top / inner], anchor: x,
      fixedrange: true, gridcolor: GRID, exponentformat: "e", nticks: 5, ticklabelstandoff: 3, ...yaxis,
    };
    const frame = { xref: x, yref: `${y} domain` };
    layout.annotations.push({ ...frame, xref: `${x} domain`, x: 0, showarrow: false, ...label });
    for (const [time] of view.events) {
      layout.shapes.push({
        ...frame, type: "line", name: "event", x0: time, x1: time, y0: 0, y1: 1,
        line: { color: EVENT, width: 1, dash: "dot" },
      });
    }
    return { suffix, frame };
  }
  function shade(frame, [code, path], opacity) {
    const fillcolor = STATUS_COLOURS[code];
    // The outline keeps a single frame visible in an hour of them.
    const line = { color: fillcolor, width: code ? 1 : 0 };
    layout.shapes.push({ ...frame, type: "path", name: "status", path, fillcolor, opacity, line, layer: "below" });
  }

  for (const column of columns.keys()) {
    const hidden = { visible: false };
    const label = { text: "Status", xanchor: "right", y: 0.5, xshift: -4 };
    const { suffix, frame } = addAxes(label, column, 0, PIXELS.strip, hidden, { ...hidden, range: [0, 1] });
    traces.push({ x: span, y: [0, 0], mode: "none", hoverinfo: "skip", xaxis: `x${suffix}`, yaxis: `y${suffix}` });
    paths.forEach((path) => shade(frame, path, 1));
    view.events.forEach(([time], index) => {
      layout.annotations.push({
        ...frame, text: String(index + 1), showarrow: false, x: time, y: 1, yanchor: "bottom",
        // A fault and its clearing are close together, so their numbers lean apart.
        xanchor: index % 2 ? "left" : "right", font: { color: EVENT },
      });
    });
  }
  plots.forEach((plot, index) => {
    if (!plot) return;
    const top = PIXELS.strip + PIXELS.gap + Math.floor(index / 2) * (PIXELS.plot + PIXELS.gap);
    const title = index >= plots.length - 2 ? { text: plain(view.time_label), standoff: 6 } : undefined;
    const { suffix, frame } = addAxes(
      { text: plot.title, xanchor: "left", y: 1, yanchor: "bottom" }, index % 2, top, PIXELS.plot,
      { title, showline: true, linecolor: MUTED },
      { range: fittedRange(plot, span, view.settled), zeroline: Boolean(plot.error), zerolinecolor: MUTED },
    );
    plot.yaxis = `yaxis${suffix}`;
    traces.push(...tracesOf(plot, called).map((trace) => ({ ...trace, xaxis: `x${suffix}`, yaxis: `y${suffix}` })));
    paths.filter(([code]) => code > 0).forEach((path) => shade(frame, path, 0.16));
    if (view.settled !== null) {
      layout.shapes.push({
        ...frame, type: "rect", x0: span[0], x1: view.settled, y0: 0, y1: 1,
        fillcolor: START_UP, line: { width: 0 }, layer: "below",
      });
    }
  });
  return { traces, layout, span, plots: plots.filter(Boolean), statuses: paths.map(([code]) => code) };
}
