"""What can be checked on every page with nothing run."""

import ast
import re
import tomllib
from collections import Counter

import pytest
import typer

from mlse.cli.app import app
from tests.docs.pages import PAGES, ROOT, blocks, commands, prose, spans, text

COMMANDS = typer.main.get_command(app).commands


def links(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield ((ROOT / page).parent / path if path else ROOT / page).resolve(), anchor


def anchors(page):
    """As GitHub makes them, which numbers a heading that repeats."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    counts = Counter(re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings)
    return {name + f"-{n}" * (n > 0) for name, count in counts.items() for n in range(count)}


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path), path


def test_the_readme_lists_every_page():
    listed = {path for path, _ in links("README.md")}
    assert [page for page in PAGES[1:] if (ROOT / page).resolve() not in listed] == []


@pytest.mark.parametrize("page", PAGES)
def test_blocks_parse(page):
    for language, block in blocks(page):
        if parse := {"python": ast.parse, "toml": tomllib.loads}.get(language):
            parse(block)


@pytest.mark.parametrize("page", PAGES)
def test_command_lines_parse(page):
    lines = re.findall(r"^ *mlse (?:.*\\\n)*.*", text(page), re.MULTILINE)
    for line in (line for line in lines if line not in prose(page).splitlines() or line[0] == " "):
        ((_, name, *words),) = commands(re.split(r" [&|>]", line)[0])
        COMMANDS[name].make_context(name, words)


@pytest.mark.parametrize("page", PAGES)
def test_commands_in_prose_have_their_flags(page):
    for span in spans(prose(page)):
        if named := re.match(r"mlse ([a-z]+)", span):
            flags = {flag for each in COMMANDS[named[1]].params for flag in each.opts}
            assert set(re.findall(r"--[\w-]+", span)) <= flags | {"--help"}, span
