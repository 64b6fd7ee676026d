/** The explorer's legend and zoom. Only the chosen view is decoded and drawn. */

function startExplorer(block) {
  const { views, statuses, words } = dataOf(block);
  const called = (name) => words[name] ?? name;
  const selects = [...block.querySelectorAll("select")];
  const canvas = block.querySelector(".plot");
  let view;
  let figure;

  function describe() {
    const has = (name) => figure.plots.some((plot) => plot[name]);
    const entries = [
      [has("estimate"), "estimate", BLUE, 2],
      [has("low"), "95% interval", BAND, 12],
      [has("truth"), "truth", `repeating-linear-gradient(90deg, ${INK} 0 4px, #fff 4px 7px)`, 2],
      [has("baseline"), "baseline", BASELINE, 2],
      [has("measured"), "measured", MEASURED, 2],
      [has("rejected"), "rejected", `radial-gradient(circle, ${REJECTED} 4px, #fff 5px)`, 12],
      [view.settled !== null, "start-up (may run off the scale)", START_UP, 12],
      ...figure.statuses.map((code) => [true, statuses[code], STATUS_COLOURS[code], 12]),
    ];
    block.querySelector(".legend").replaceChildren(
      ...entries.filter(([shown]) => shown).map(([, name, background, height]) => {
        const [entry, swatch] = ["span", "i"].map((tag) => document.createElement(tag));
        Object.assign(swatch.style, { background, height: `${height}px` });
        entry.append(swatch, called(name));
        return entry;
      }),
    );
    const events = view.events.map(([time, label], i) => `${i + 1}: ${label} at ${+time.toFixed(3)} s`);
    block.querySelector(".events").textContent = events.length ? `Event ${events.join(". Event ")}.` : "";
  }

  function zoom(span) {
    const update = { "xaxis.range": [...span] };
    for (const plot of figure.plots) update[`${plot.yaxis}.range`] = fittedRange(plot, span, view.settled);
    return Plotly.relayout(canvas, update);
  }

  async function show(chosen) {
    const previous = view;
    const span = canvas.layout?.xaxis.range;
    view = chosen;
    figure = buildFigure(view, called);
    describe();
    // Another element of the same recording is best compared over the same span of time.
    if (previous && startsWith(view, previous.keys.slice(0, -1))) {
      for (const [name, axis] of Object.entries(figure.layout)) {
        if (name.startsWith("xaxis")) axis.range = [...span];
      }
      for (const plot of figure.plots) figure.layout[plot.yaxis].range = fittedRange(plot, span, view.settled);
    }
    await Plotly.newPlot(canvas, figure.traces, figure.layout, CONFIG);
    canvas.on("plotly_doubleclick", () => zoom(figure.span));
    canvas.on("plotly_relayout", (change) => {
      const moved = (axis) => Object.keys(change).some((key) => key.startsWith(axis));
      if (moved("xaxis") && !moved("yaxis")) zoom(canvas.layout.xaxis.range);
    });
  }

  block.querySelector("button").addEventListener("click", () => zoom(figure.span));
  connectSelectors(selects, views, show);
}

document.querySelectorAll(".frames").forEach(startExplorer);
