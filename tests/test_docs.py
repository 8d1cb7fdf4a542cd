"""Every Python example in the README and the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest
import torch

import torchmix as tm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tm.simulate.time_course(200).to_frame().pivot(
        index="unit", columns="time", values="value"
    ).to_csv("genes.csv")
    tm.simulate.patients(100).to_frame().set_axis(["id", "age", "score"], axis=1).to_csv(
        "visits.csv", index=False
    )
    names = {"__name__": "example"}
    with torch.random.fork_rng([]):
        for example in examples(page):
            exec(compile(example, page.name, "exec"), names)
    if page.stem.startswith("example"):
        shown = re.findall(r"!\[.*\]\((.*)\)", page.read_text())
        assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))
    assert any(isinstance(value, (tm.Fit, tm.Profiles)) for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
            words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [own.replace(" ", "-") for own in words], target
