"""The manual's Python examples run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

import hpscnn

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for package in set(re.findall(r"^import (torch|deepinv)$", page.read_text(), re.MULTILINE)):
        pytest.importorskip(package, reason=f"{package} is optional: pip install '.[torch]'")
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text())
    assert [(path, name) for path, name in links if name not in anchors(page.parent / (path or page.name))] == []


def test_reference_describes_every_public_name():
    text = runpy.run_path(str(ROOT / "docs/make_reference.py"))["reference"]()
    for package in ("physics", "data", "models", "train", "eval", "runtime"):
        for name in getattr(hpscnn, package).__all__:
            assert f"### {package}.{name}\n" in text
    assert "### hpscnn.reconstruct\n" in text and "receiver_radius: float = 100" in text
