"""The manual's code runs, its links lead somewhere, and it covers the public surface."""

import inspect
import re
from pathlib import Path

import pytest
from helpers import exhaustive

import relaxad

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [x if x.name == "README.md" else exhaustive(x) for x in filter(code_of, PAGES)],
    ids=lambda page: page.name,
)
def test_code_blocks_run(page):
    """A page's blocks build on each other, and check their own results."""
    exec(compile("\n".join(code_of(page)), str(page), "exec"), {})


def headings_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def leads_somewhere(page, link):
    file, _, heading = link.partition("#")
    target = page.parent / file if file else page
    return target.exists() and (not heading or heading in headings_of(target))


def test_links_lead_somewhere():
    links = [(x, to) for x in PAGES for to in re.findall(r"\]\((?!http)([^)]+)", x.read_text())]
    assert links and [(x.name, to) for x, to in links if not leads_somewhere(x, to)] == []


def test_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text()
    names = [*relaxad.__all__, *relaxad.problems.__all__, *relaxad.plot.__all__]
    names += [*inspect.signature(relaxad.solve).parameters, *relaxad.Solution.__annotations__]
    names = [name for name in names if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []
