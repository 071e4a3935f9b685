"""The reference has every public name, the gallery every example, the bibliography every work."""

import re
from pathlib import Path

import jaxopt_lab as jl

ROOT = Path(__file__).parents[2]
# "Moré (1978)", "(Moré, 1978)" or "Palmer's closed form (1969)".
YEAR = re.compile(r"(?:\(|[a-zé.\"],\s+)((?:19[5-9]|20[0-2])\d)(?=[);,]|\.\s)")


def read(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_each_public_name_has_an_entry_and_a_summary():
    text = read("reference.md")
    entries = re.findall(r"^::: (\S+)", text, re.M)
    assert entries == re.findall(r"^\| \[.*\]\(#(\S+)\)", text, re.M)
    assert set(jl.__all__) <= {entry.rpartition(".")[2] for entry in entries}


def test_each_example_has_a_picture_and_each_picture_a_page():
    shown = set(re.findall(r"(\w+)\.(?:png|py)\b", read("gallery.md")))
    runs = lambda path: "__main__" in path.read_text(encoding="utf-8")
    programs = {path.stem for path in (ROOT / "examples").rglob("*.py") if runs(path)}
    assert programs - shown <= {"gallery", "billet_model"}
    used = re.findall(r"\(figures/(\S+)\)", read("gallery.md") + read("benchmarks.md"))
    assert set(used) == {path.name for path in (ROOT / "docs" / "figures").glob("*.png")}


def test_each_cited_year_follows_an_author_of_that_year():
    works = re.findall(r"^\| (\S+?),? (?:[^|]* )?\((\d{4})\) \|", read("bibliography.md"), re.M)
    unknown = []
    for path in [*sorted((ROOT / "jaxopt_lab").rglob("*.py")), ROOT / "docs" / "methods.md"]:
        text = path.read_text(encoding="utf-8")
        for found in YEAR.finditer(text):
            before = text[max(found.start() - 250, 0) : found.end()]
            if not any(year == found[1] and author in before for author, year in works):
                unknown.append(f"{path.name}: {before[-60:]}")
    assert not unknown, "Add these to docs/bibliography.md."
