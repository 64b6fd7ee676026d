/** One scan of a multiphase grid: each phase's voltage against distance, and a value for each bus. */

const PHASE_STYLES = [["a", "#d55e00"], ["b", "#009e73"], ["c", BLUE]];

/** Each line's ends, as nodes of one phase. A single path draws them all. */
function conductorPath(feeder, values, phase) {
  const point = (node) => `${feeder.distance[feeder.bus[node]]},${values[node]}`;
  const drawn = (node) => Number.isFinite(values[node] + feeder.distance[feeder.bus[node]]);
  return feeder.near.map((near, i) => {
    const far = feeder.far[i];
    return feeder.phase[far] === phase && drawn(near) && drawn(far) ? `M${point(near)}L${point(far)}` : "";
  }).join("");
}

function drawPhases(canvas, feeder, { vm_pu: profile, unbalance }, limits, busNames) {
  const { estimate, std, error } = profile;
  const size = estimate.length > 2000 ? 2.5 : estimate.length > FEW_BUSES ? 3.5 : 6;
  const distance = (node) => feeder.distance[feeder.bus[node]];
  const name = (node) => `${busNames[feeder.bus[node]]}.${"abcn"[feeder.number[node] - 1]}`;
  const traces = [];
  const layout = {
    font: FONT, height: 640, margin: { l: 64, r: 12, t: 34, b: 46 }, hovermode: "closest",
    showlegend: false, annotations: [], shapes: [],
  };
  function panel(index, title, across, up, yaxis) {
    const suffix = axisSuffix(index);
    layout[`xaxis${suffix}`] = {
      ...SCAN_AXIS, domain: across, anchor: `y${suffix}`, matches: suffix ? "x" : undefined, exponentformat: "none",
      showline: true, linecolor: MUTED, title: { text: "distance from the source, km", standoff: 6 },
    };
    layout[`yaxis${suffix}`] = { ...SCAN_AXIS, domain: up, anchor: `x${suffix}`, ...yaxis };
    layout.annotations.push(heading(title, suffix));
    return { xaxis: `x${suffix}`, yaxis: `y${suffix}` };
  }
  const dots = (nodes, values, color, axes) => ({
    ...axes, mode: "markers", x: nodes.map(distance), y: nodes.map((node) => values[node]), marker: { color, size },
    text: nodes.map(name), hovertemplate: "%{text}: %{y:.5~g}<extra></extra>",
  });

  const spread = error ? "Error: estimate − truth" : "Standard deviation";
  const below = panel(3, `<b>${spread}</b>  pu`, COLUMNS[0], [0, 0.3], { rangemode: "tozero" });
  PHASE_STYLES.forEach(([letter, color], index) => {
    const across = [0.345 * index, 0.345 * index + 0.31];
    const shared = index ? { matches: "y", showticklabels: false } : {};
    const axes = panel(index, `<b>Phase ${letter}</b>  pu${std ? ", with 95% intervals" : ""}`, across, [0.46, 1], shared);
    const nodes = estimate.flatMap((value, node) => (feeder.phase[node] === index + 1 && Number.isFinite(value + distance(node)) ? [node] : []));
    const path = (own, line) => ({ type: "path", layer: "below", xref: axes.xaxis, yref: axes.yaxis, path: own, line });
    const bar = (node) => `M${distance(node)},${estimate[node] - 1.96 * std[node]}L${distance(node)},${estimate[node] + 1.96 * std[node]}`;
    const bars = std ? nodes.filter((node) => Number.isFinite(std[node])).map(bar).join("") : "";
    const paths = [path(bars, { color: "#d5dbe4", width: 2 }), path(conductorPath(feeder, estimate, index + 1), { color, width: 0.7 })];
    const bounds = [limits.low[0], limits.high[0]].map((y) => ({
      type: "line", xref: `${axes.xaxis} domain`, yref: axes.yaxis, x0: 0, x1: 1, y0: y, y1: y, line: { color: REJECTED, width: 1, dash: "dash" },
    }));
    layout.shapes.push(...paths.filter((own) => own.path), ...bounds);
    traces.push({ name: `phase ${letter}`, ...dots(nodes, estimate, color, axes) });
    if (error ?? std) traces.push(dots(nodes, error ?? std, color, below));
  });
  const buses = unbalance.estimate.flatMap((value, bus) => (Number.isFinite(value) ? [bus] : []));
  traces.push({
    ...panel(4, "<b>Unbalance</b>  %, negative over positive sequence", COLUMNS[1], [0, 0.3], { rangemode: "tozero" }),
    name: "unbalance", mode: "markers", marker: { color: EVENT, size },
    x: buses.map((bus) => feeder.distance[bus]), y: buses.map((bus) => unbalance.estimate[bus]),
    text: buses.map((bus) => busNames[bus]), hovertemplate: "bus %{text}: %{y:.3~g}%<extra></extra>",
  });
  return Plotly.newPlot(canvas, traces, layout, SCAN_CONFIG);
}

/** Each bus's lowest voltage, and the highest uncertainty and risk of its phases. */
function worstPhases(feeder, { vm_pu: profile, unbalance }) {
  const worst = (values, pick) => {
    const byBus = feeder.distance.map(() => NaN);
    values?.forEach((value, node) => {
      const bus = feeder.bus[node];
      if (feeder.phase[node] && Number.isFinite(value)) byBus[bus] = Number.isNaN(byBus[bus]) ? value : pick(byBus[bus], value);
    });
    return values && byBus;
  };
  const { estimate, std, outside } = profile;
  return { vm_pu: { estimate: worst(estimate, Math.min), std: worst(std, Math.max), outside: worst(outside, Math.max) }, unbalance };
}
