"""The cases' records as Markdown and as JSON."""

import json
from collections.abc import Collection, Mapping
from math import isnan
from typing import Any

from benchmarks import markdown
from benchmarks.accuracy.cases import CASES, SEED
from benchmarks.accuracy.measuring import METHOD

Records = Mapping[str, Mapping[str, Any]]

# Each figure's heading, its factor and its format.
_COLUMNS = {
    "angle_rmse_deg.topology": ("δ topology", 1.0, ".3f"),
    "angle_rmse_deg.ramp": ("δ ramp", 1.0, ".3f"),
    "angle_rmse_deg.fault": ("δ fault", 1.0, ".3f"),
    "angle_rmse_deg.parameters": ("δ H and D", 1.0, ".3f"),
    "speed_rmse_pu": ("ω", 1e5, ".1f"),
    "worst_norm_ratio": ("worst frame", 100.0, ".2f"),
    "angle_coverage": ("δ held", 100.0, ".1f"),
    "speed_coverage": ("ω held", 100.0, ".1f"),
    "lowest_coverage": ("least held", 100.0, ".1f"),
    "highest_coverage": ("most held", 100.0, ".1f"),
    "ok_share": ("ok", 100.0, ".1f"),
}
_HEADINGS = [heading for heading, _, _ in _COLUMNS.values()]
_LEGEND = f"""\
Held-out scenarios of seed {SEED}, after their first 0.5 s. Unless its name says otherwise, a case \
is IEEE 14 at 60 frames/s and 65 dB, trained with the noise, rate and delay that it is tested \
with. A **bold** figure misses its target.

`gp-ukf` is trained on the exact machines, so its like-for-like baseline is `model-ukf`, which is \
given their exact parameters. `model-ukf-wrong` only shows what a datasheet 20% off costs.

| Column | Meaning |
| --- | --- |
| knows | What the method is told of the machines |
| δ topology, ramp, fault, H and D | Rotor angle RMSE over that group's scenarios, in degrees |
| ω | Speed RMSE of the worst group, in 10⁻⁵ pu |
| worst frame | The largest ‖error‖ / ‖state‖ of any frame, in % |
| held | How often the 95% interval holds the truth, in %; least and most are over the six states |
| ok | Machines' frames with the status `ok`, in % |"""


def as_json(records: Records) -> str:
    """Strict JSON, in which a figure that was not measured is null."""
    whole = {"format_version": 1, "seed": SEED, "cases": records}
    return json.dumps(json.loads(json.dumps(whole), parse_constant=lambda _: None), indent=1) + "\n"


def as_markdown(records: Records) -> str:
    parts = ["# Accuracy of gp-ukf", _LEGEND, overview(records)]
    for name, record in records.items():
        parts += [
            f"## {CASES[name].title}",
            _remarks(name, record),
            _beside_baselines(name, record),
        ]
    return "\n\n".join(parts) + "\n"


def overview(records: Records) -> str:
    """Our own figures, a row per case. Cases with no target get a table apart."""
    judged, apart = [], []
    for name, record in records.items():
        row = [CASES[name].title, *_cells(record["scores"][METHOD], record["missed"])]
        if record["targets"]:
            judged.append([*row, "**missed**" if record["missed"] else "met"])
        else:
            apart.append(row)
    tables = ((["Case", *_HEADINGS, "targets"], judged), (["With no target", *_HEADINGS], apart))
    return "\n\n".join(markdown.table(header, rows) for header, rows in tables if rows)


def _beside_baselines(name: str, record: Mapping[str, Any]) -> str:
    rows = [
        [
            f"`{method}`",
            record["knows"][method],
            *_cells(scores, record["missed"] if method == METHOD else ()),
        ]
        for method, scores in record["scores"].items()
    ]
    if targets := CASES[name].targets:
        cells = [targets[k].text(c[1]) if k in targets else "" for k, c in _COLUMNS.items()]
        rows.insert(0, ["target", "", *cells])
    return markdown.table(["", "knows", *_HEADINGS], rows)


def _remarks(name: str, record: Mapping[str, Any]) -> str:
    remarks = [f"{record['scenarios']} scenarios.", CASES[name].note, *record["notes"]]
    if failed := record["failed_simulations"]:
        remarks.append(f"These could not be simulated: {', '.join(failed)}.")
    for method, scores in record["scores"].items():
        if (share := scores["missing_share"]) > 0:
            remarks.append(
                f"`{method}` left {100 * share:.2g}% of the values empty, which its errors omit."
            )
    return " ".join(filter(None, remarks))


def _cells(scores: Mapping[str, float], missed: Collection[str]) -> list[str]:
    cells = []
    for name, (_, factor, style) in _COLUMNS.items():
        text = "–" if isnan(scores[name]) else format(factor * scores[name], style)
        cells.append(f"**{text}**" if name in missed else text)
    return cells
