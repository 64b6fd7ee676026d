/** One scan at a time: the voltage profile, the residuals and the network. */

const FEW_BUSES = 300;
const NO_VALUE = "#9aa4b2";
const PROFILES = [["vm_pu", "Voltage magnitude", "pu"], ["va_deg", "Voltage angle", "deg"]];
const READINGS = [
  ["vm", "voltage", BLUE], ["va", "voltage angle", "#56b4e9"], ["p_", "active power", MEASURED],
  ["q_", "reactive power", "#e69f00"], ["im", "current", EVENT], ["ia", "current angle", "#cc79a7"],
];
const SCAN_CONFIG = { ...CONFIG, doubleClick: "reset" };
const SCAN_AXIS = { gridcolor: GRID, zeroline: false, exponentformat: "e", automargin: true };

function decoded(arrays) {
  return Object.fromEntries(Object.entries(arrays).map(([name, text]) => [name, decode(text, Float32Array)]));
}

function heading(text, suffix) {
  const frame = { xref: `x${suffix} domain`, yref: `y${suffix} domain` };
  return { ...frame, text, x: 0, y: 1, xanchor: "left", yanchor: "bottom", showarrow: false };
}

/** Each bus has a slot of its own in the band, so that one between two gaps still shows. */
function slotBand(centre, half) {
  const twice = (values) => values.flatMap((value) => [value, value]);
  const time = centre.flatMap((_, bus) => [bus - 0.5, bus + 0.5]);
  const [low, high] = [-1, 1].map((sign) => twice(centre.map((value, bus) => value + sign * half[bus])));
  return { ...bandOutline({ time, low, high }), mode: "none", fill: "toself", fillcolor: BAND, hoverinfo: "skip" };
}

/** A profile and, beside it, its error if the truth is known or else its uncertainty. */
function profilePlots({ estimate, std, truth, error }, title, unit) {
  const plots = [{ text: `<b>${title}</b>  ${unit}`, centre: estimate, by: "estimate", lines: { truth, estimate } }];
  const by = std ? "std" : "estimate";
  if (error) {
    plots.push({ text: `Error: estimate − truth  ${unit}`, centre: estimate.map((value) => 0 * value), by, lines: { error } });
  } else if (std) {
    plots.push({ text: `Standard deviation  ${unit}`, by, lines: { std } });
  }
  return plots;
}

function profileTraces({ centre, lines }, std, order, busNames) {
  const ordered = (values) => order.map((bus) => values[bus]);
  const x = order.map((_, slot) => slot);
  const hover = { text: ordered(busNames), hovertemplate: "bus %{text}: %{y:.6~g}" };
  const traces = [];
  if (centre && std) traces.push({ name: "95% interval", ...slotBand(ordered(centre), ordered(std).map((s) => 1.96 * s)) });
  for (const [name, values] of Object.entries(lines).filter(([, values]) => values)) {
    const [color, symbol] = name === "truth" ? [INK, "x-thin-open"] : [BLUE, "circle"];
    if (x.length <= FEW_BUSES) {
      traces.push({ name, x, y: ordered(values), mode: "markers", marker: { color, symbol, size: x.length > 40 ? 4 : 7 }, ...hover });
    } else {
      const [line, ...alone] = lineTrace(name, x, ordered(values), { color, width: name === "error" || name === "truth" ? 0.4 : 1.5 });
      traces.push({ ...line, ...hover }, ...alone);
    }
  }
  return traces;
}

/** Limits differ from bus to bus, so each has a level of its own across its slot. */
function limitTraces(limits, order) {
  const x = order.flatMap((_, slot) => [slot - 0.5, slot + 0.5]);
  return [limits.low, limits.high].map((limit) => ({
    name: "limits", x, y: order.flatMap((bus) => [limit[bus], limit[bus]]), mode: "lines", hoverinfo: "skip",
    line: { color: REJECTED, width: 1, dash: order.length > FEW_BUSES ? "solid" : "dash" },
  }));
}

/** Of many buses, only those most at risk are drawn. */
function drawChances(canvas, outside, busNames) {
  canvas.hidden = !outside;
  if (!outside) return Plotly.purge(canvas);
  const few = busNames.length <= FEW_BUSES;
  const all = busNames.map((_, bus) => bus);
  const buses = few ? all : all.sort((a, b) => (outside[b] || 0) - (outside[a] || 0)).slice(0, FEW_BUSES);
  const slots = buses.map((_, slot) => slot);
  const names = buses.map((bus) => busNames[bus]);
  const ticks = slots.filter((slot) => slot % Math.ceil(slots.length / (few ? 40 : 15)) === 0);
  const bars = {
    type: "bar", name: "chance", x: slots, y: buses.map((bus) => 100 * outside[bus]), marker: { color: REJECTED },
    hovertext: names, hovertemplate: "bus %{hovertext}: %{y:.1f}%<extra></extra>",
  };
  const known = bars.y.filter(Number.isFinite);
  const highest = known.length ? `; the highest is ${Math.max(...known).toFixed(1)}` : "";
  const layout = {
    font: FONT, height: 190, margin: { l: 64, r: 12, t: 28, b: 46 }, hovermode: "x",
    annotations: [heading(`<b>Probability of being outside the limits</b>  %, by the error bars${highest}`, "")],
    xaxis: {
      range: [-0.7, slots.length - 0.3], tickvals: ticks, ticktext: ticks.map((slot) => names[slot]), automargin: true,
      title: { text: few ? "bus" : `the ${FEW_BUSES} buses most at risk`, standoff: 6 }, showline: true, linecolor: MUTED,
    },
    yaxis: { ...SCAN_AXIS, range: [0, 102], dtick: 25 },
  };
  return Plotly.newPlot(canvas, [bars], layout, SCAN_CONFIG);
}

/** Many buses are sorted by value, since in the case's order they would make a solid block. */
function drawProfiles(canvas, profiles, limits, busNames) {
  const few = busNames.length <= FEW_BUSES;
  const buses = busNames.map((_, bus) => bus);
  const ticks = buses.filter((bus) => bus % Math.ceil(buses.length / 15) === 0);
  const sorted = (values) => {
    const key = values.map((value) => (Number.isNaN(value) ? Number.MAX_VALUE : value));
    return [...buses].sort((a, b) => key[a] - key[b]);
  };
  const traces = [];
  const layout = {
    font: FONT, height: 540, margin: { l: 64, r: 12, t: 56, b: 46 }, hovermode: "x", annotations: [],
    legend: { orientation: "h", x: 0, y: 1, yref: "container", yanchor: "top" },
  };
  const listed = new Set(["error", "std", undefined]);
  PROFILES.forEach(([quantity, title, unit], row) => {
    const profile = profiles[quantity];
    profilePlots(profile, title, unit).forEach((plot, column, plots) => {
      const suffix = axisSuffix(2 * row + column);
      const label = few ? "bus" : `buses, by rising ${plot.by === "std" ? "uncertainty" : "estimate"}`;
      layout[`xaxis${suffix}`] = {
        ...SCAN_AXIS, domain: plots.length > 1 ? COLUMNS[column] : [0, 1], anchor: `y${suffix}`,
        range: [-0.7, buses.length - 0.3], showline: true, linecolor: MUTED, exponentformat: "none",
        title: row ? { text: label, standoff: 6 } : undefined,
        ...(few && { matches: suffix ? "x" : undefined, tickvals: ticks, ticktext: ticks.map((bus) => busNames[bus]) }),
      };
      layout[`yaxis${suffix}`] = {
        ...SCAN_AXIS, domain: row ? [0, 0.42] : [0.58, 1], anchor: `x${suffix}`, rangemode: column ? "tozero" : "normal",
      };
      layout.annotations.push(heading(plot.text, suffix));
      const order = few ? buses : sorted(profile[plot.by]);
      const bounds = suffix ? [] : limitTraces(limits, order);
      for (const trace of [...profileTraces(plot, profile.std, order, busNames), ...bounds]) {
        const showlegend = !listed.has(trace.name);
        traces.push({ ...trace, showlegend, legendgroup: trace.name, xaxis: `x${suffix}`, yaxis: `y${suffix}` });
        listed.add(trace.name);
      }
    });
  });
  return Plotly.newPlot(canvas, traces, layout, SCAN_CONFIG);
}

/** The scan's readings, sorted by quantity. */
function readingsOf(view, { ids, kinds }) {
  const { channel, sigmas, flags } = decoded(view.residuals);
  const readings = channel.map((code, i) => {
    const [[element, quantity], position] = [kinds[code % kinds.length], Math.floor(code / kinds.length)];
    return {
      element, quantity, position, sigmas: sigmas[i], rejected: flags[i] & 1, wrong: flags[i] & 2,
      name: plain(`${element}.${ids[element][position]}.${quantity}`),
      group: READINGS.findIndex(([start]) => quantity.startsWith(start)),
    };
  });
  return readings.sort((a, b) => a.group - b.group).map((reading, x) => ({ ...reading, x }));
}

function drawResiduals(canvas, readings) {
  const trace = (name, chosen, marker) => ({
    name, marker, mode: "markers", x: chosen.map((r) => r.x), y: chosen.map((r) => r.sigmas),
    text: chosen.map((r) => r.name), hovertemplate: "%{text}: %{y:.2f} σ<extra></extra>",
  });
  const size = readings.length > 1000 ? 3 : 5;
  const traces = [
    ...READINGS.map(([, name, color], group) => trace(name, readings.filter((r) => r.group === group), { color, size })),
    trace("rejected", readings.filter((r) => r.rejected), { color: REJECTED, size: 9 }),
    trace("true gross error", readings.filter((r) => r.wrong), { color: INK, size: 15, symbol: "circle-open" }),
  ];
  const layout = {
    font: FONT, height: 290, margin: { l: 64, r: 12, t: 56, b: 34 }, hovermode: "closest", showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yref: "container", yanchor: "top" },
    annotations: [heading("<b>Residuals</b>: reading − estimate, in the reading's standard deviations; ±3 is shaded", "")],
    xaxis: { title: { text: "readings, by quantity" }, showticklabels: false, showgrid: false, zeroline: false },
    yaxis: { ...SCAN_AXIS, zeroline: true, zerolinecolor: MUTED },
    shapes: [{ type: "rect", xref: "paper", x0: 0, x1: 1, y0: -3, y1: 3, fillcolor: START_UP, line: { width: 0 }, layer: "below" }],
  };
  return Plotly.newPlot(canvas, traces.filter(({ x }) => x.length), layout, SCAN_CONFIG);
}

function drawNetwork(canvas, network, busNames, profiles, readings, colouring) {
  const [quantity, series] = colouring.value.split(" ");
  const values = profiles[quantity][series] ?? busNames.map(() => NaN);
  const chance = series === "outside";
  const { x, y, from, to, closed } = network;
  const count = x.length;
  const size = count > 2000 ? 4 : count > FEW_BUSES ? 6 : count > 40 ? 11 : 20;
  // One path for all branches: Plotly would make an element of each stretch of a line.
  const branches = (state, dash) => ({
    type: "path", layer: "below", line: { color: "#b8c0cb", width: count > FEW_BUSES ? 0.5 : 1.2, dash },
    path: from.map((f, i) => (closed[i] === state ? `M${x[f]},${y[f]}L${x[to[i]]},${y[to[i]]}` : "")).join(""),
  });
  const buses = (wanted) => {
    const kept = values.flatMap((value, bus) => (Number.isFinite(value) === wanted ? [bus] : []));
    const [at, up, text, color] = [x, y, busNames, values].map((all) => kept.map((bus) => all[bus]));
    return { x: at, y: up, text, color, mode: count > 130 ? "markers" : "markers+text" };
  };
  const labels = { textposition: "top center", textfont: { size: count > 40 ? 9 : 12, color: MUTED } };
  const [{ color, ...known }, { color: _, ...unknown }] = [buses(true), buses(false)];
  const rejected = readings.filter((reading) => reading.rejected);
  const place = (axis) => rejected.map(({ element, quantity: read, position }) => {
    if (element === "bus") return axis[position];
    const share = read.includes("_from_") ? 0.3 : 0.7;
    return (1 - share) * axis[from[position]] + share * axis[to[position]];
  });
  const traces = [
    {
      ...known, ...labels, name: "buses", showlegend: false, hovertemplate: "bus %{text}: %{marker.color:.5~g}<extra></extra>",
      marker: {
        size, color, colorscale: series === "estimate" ? "Viridis" : "Portland", ...(chance && { cmin: 0, cmax: 1 }),
        colorbar: { title: { text: chance ? "probability" : quantity === "unbalance" ? "%" : quantity.slice(3) }, thickness: 12, len: 0.7, outlinewidth: 0, exponentformat: "e" },
      },
    },
    {
      ...unknown, ...labels, name: "no value", hovertemplate: "bus %{text}: no value<extra></extra>",
      marker: { size, color: "#fff", line: { color: NO_VALUE, width: 1.5 } },
    },
    {
      name: "rejected reading", x: place(x), y: place(y), text: rejected.map(({ name }) => name), mode: "markers",
      marker: { color: REJECTED, symbol: "square-open", size: size + 10, line: { width: 2 } },
      hovertemplate: "%{text}<extra></extra>",
    },
  ];
  // The reader's zoom is kept from one scan or colouring to the next.
  const axis = (name) => ({ visible: false, range: canvas.layout?.[name].autorange === false ? canvas.layout[name].range : undefined });
  const layout = {
    font: FONT, height: count > 40 ? 680 : 440, margin: { l: 12, r: 12, t: 40, b: 12 }, hovermode: "closest",
    showlegend: true, legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    annotations: [heading(`<b>Network</b>, by ${colouring.selectedOptions[0].text}`, "")],
    xaxis: axis("xaxis"), yaxis: { ...axis("yaxis"), ...(network.isMap && { scaleanchor: "x" }) },
    shapes: [branches(1, "solid"), branches(0, "dot")].filter(({ path }) => path),
  };
  const config = { ...SCAN_CONFIG, doubleClick: "autosize" };
  return Plotly.newPlot(canvas, traces.filter((trace) => trace.x.length), layout, config);
}

function startScans(block) {
  const data = dataOf(block);
  const network = { ...decoded(data.network), isMap: data.isMap };
  const feeder = data.feeder && decoded(data.feeder);
  const limits = decoded(data.limits);
  const busNames = data.ids.bus.map(plain);
  const canvas = (name) => block.querySelector(`.plot.${name}`);
  const colouring = block.querySelector(".colouring");
  let profiles;
  let readings;
  const colour = () => drawNetwork(canvas("network"), network, busNames, profiles, readings, colouring);

  colouring.addEventListener("change", colour);
  connectSelectors([...block.querySelectorAll("select:not(.colouring)")], data.views, (view) => {
    profiles = Object.fromEntries(Object.entries(view.profiles).map(([quantity, own]) => [quantity, decoded(own)]));
    readings = readingsOf(view, data);
    block.querySelector(".verdict").textContent = view.caption;
    if (feeder) {
      drawPhases(canvas("profiles"), feeder, profiles, limits, busNames);
      profiles = worstPhases(feeder, profiles);
    } else {
      drawProfiles(canvas("profiles"), profiles, limits, busNames);
    }
    drawChances(canvas("chances"), profiles.vm_pu.outside, busNames);
    drawResiduals(canvas("residuals"), readings);
    colour();
  });
}

document.querySelectorAll(".scans").forEach(startScans);
