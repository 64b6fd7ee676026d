"""The manual's pages, taken apart."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [
    "README.md",
    "datasets/README.md",
    *sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md")),
]
FAMILIES = {
    "docs/generators.md": {"gp-ukf", "model-ukf"},
    "docs/inertia.md": {"inertia-net"},
    "docs/inertia-swing.md": {"inertia-swing"},
    "docs/inertia-event.md": {"inertia-event"},
    "docs/static.md": {"wls", "tracking", "linear-pmu", "huber", "lav"},
    "docs/few-meters.md": {"completion", "learned-prior"},
    "docs/over-time.md": {"fase", "gm-pse"},
    "docs/topology.md": {"topology"},
}
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page):
    """Each fenced block's language and text."""
    return _BLOCK.findall(text(page))


def prose(page):
    return _BLOCK.sub("", text(page))


def sections(page):
    """The prose under each second-level heading."""
    _, *parts = re.split(r"^## (.*)\n", prose(page), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def spans(words):
    """What stands between backticks."""
    return re.findall(r"`([^`]+)`", words)


def rows(words):
    """The cells of each table's rows, with the first heading of its table."""
    for head, body in re.findall(r"^\| ?(.*?) ?\|.*\n\|-.*\n((?:\|.*\n?)*)", words, re.MULTILINE):
        for line in body.splitlines():
            yield head, [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]


def commands(script):
    """The words of each line of a shell script."""
    lines = script.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]
