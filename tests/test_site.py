"""The rendered docs. `make docs` builds the same site."""

import re
from html.parser import HTMLParser
from importlib import import_module
from inspect import getdoc, ismodule
from pathlib import Path

import pytest
import yaml

import evoxels_nn as enn
from recipes import gallery
from tests.released.interface import PACKAGES

ROOT = Path(__file__).parents[1]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loads = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        named = dict(attributes)
        self.ids.add(named.get("id"))
        if target := named.get("href") or named.get("src"):
            (self.links if tag == "a" else self.loads).append(target)


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    pytest.importorskip("zensical")
    import_module("recipes.site").build(folder := tmp_path_factory.mktemp("site"))
    return {path: Page(path) for path in folder.rglob("*.html") if path.name != "404.html"}


def test_the_site_has_every_public_name_and_loads_only_its_own_files(pages):
    ids = set().union(*(page.ids for page in pages.values()))
    for module in (import_module(f"evoxels_nn{package}") for package in PACKAGES):
        for value in (getattr(module, name) for name in module.__all__):
            if not ismodule(value):
                assert f"{value.__module__}.{value.__name__}" in ids
                assert getdoc(value), value
    for path, page in pages.items():
        assert all((path.parent / target).is_file() for target in page.loads), path
        for link in (link for link in page.links if not link.startswith("https://")):
            file, _, anchor = link.partition("#")
            target = pages[(path.parent / file).resolve()] if file else page
            assert not anchor or anchor in target.ids, (path, link)


def test_each_page_starts_with_its_purpose_and_an_example():
    for path in (ROOT / "docs").glob("*.md"):
        _, purpose, rest = path.read_text("utf-8").split("\n\n", 2)
        assert re.match(r"[\w`-]+ ", purpose), path
        assert re.search(r"```(python|sh)", "".join(rest.split("\n## ")[:2])), path


def test_the_gallery_is_drawn_by_its_recipe():
    drawn = {f"{name}.png" for name in (*gallery.FIGURES, "demo")}
    assert {path.name for path in (ROOT / "docs" / "images").iterdir()} == drawn


@pytest.mark.parametrize("name", gallery.FIGURES)
@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # the grids are far too small
def test_each_picture_can_be_drawn(name, tmp_path, monkeypatch, eager):
    monkeypatch.setattr(gallery, "SCALE", 0.125)
    gallery.draw(name, tmp_path)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == enn.__version__
