"""The sections that say what was evaluated, on what."""

from collections.abc import Iterator
from importlib.metadata import version

from mlse.core.errors import listing
from mlse.core.estimator import Estimator, Model
from mlse.evaluation.report.page import Cell, Facts, Heading, Row, Section, Table, flattened
from mlse.formats.dataset import Dataset


def subject_section(estimator: Estimator, dataset: Dataset) -> Section:
    """The method and the dataset and, for a trained model, what its file records."""
    method: dict[str, object] = {"name": estimator.method, "scored by": f"mlse {version('mlse')}"}
    recorded = []
    if isinstance(estimator, Model):
        record = estimator.record
        method["reads"] = listing(dict.fromkeys(c.rpartition(".")[2] for c in record.inputs))
        if record.frame_rate is not None:
            method["frames per second"] = record.frame_rate
        recorded = [
            Facts("Validation scores", flattened(record.validation_scores)),
            Facts("Provenance", flattened(record.provenance)),
        ]
    data = {
        "folder": dataset.path.resolve().name,
        "scenarios": {split: len(dataset.scenarios(split)) for split in dataset.test_splits},
        **{key: value for key, value in dataset.card.items() if _is_fact(key, value)},
    }
    if "versions" in dataset.card:
        data["versions"] = dataset.card["versions"]
    facts = (Facts("Method", flattened(method)), Facts("Dataset", flattened(data)), *recorded)
    return Section("What was evaluated", "", tuple(block for block in facts if block.items))


def _is_fact(key: str, value: object) -> bool:
    """Tables and lists of the card, such as the recipe and the machines, are too long to show."""
    return key not in ("format_version", "complete") and not isinstance(value, dict | list)


def failed_scenarios(dataset: Dataset) -> Iterator[Section]:
    """The scenarios of any split that the simulator could not finish, if there are any."""
    rows = tuple(
        Row(tuple(Cell(str(entry.get(key, ""))) for key in ("split", "name", "reason")))
        for entry in dataset.card.get("scenarios", ())
        if entry.get("status") == "failed"
    )
    table = Table((Heading("Split"), Heading("Scenario"), Heading("Reason")), rows)
    text = "These could not be simulated, so nothing was trained or scored on them."
    if rows:
        yield Section("Failed scenarios", text, (table,))


def failure_notes(dataset: Dataset) -> Iterator[str]:
    entries = dataset.card.get("scenarios", ())
    count = sum(e.get("status") == "failed" and e["split"].startswith("test") for e in entries)
    if count:
        yield f"Test scenarios that failed to simulate, and so are in no score: {count}."
