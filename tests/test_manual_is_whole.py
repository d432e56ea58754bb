import re
from pathlib import Path

import jaxrec
from docs import build_api
from jaxrec import thresholds
from jaxrec.reading.scenarios.schema import KEYS
from jaxrec.synthesis.methods.registry import METHODS

ROOT = Path(__file__).parents[1]


def test_the_reference_is_that_of_the_docstrings_and_has_every_public_name():
    assert build_api.PAGE.read_text(encoding="utf-8") == build_api.page(), "Run: make docs"
    listed = {entry.split()[0] for entries in build_api.SECTIONS.values() for entry in entries}
    assert listed == {*jaxrec.__all__, *(f"plot.{name}" for name in jaxrec.plot.__all__)}


def test_every_scenario_key_method_and_threshold_is_documented():
    inputs, sizes = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("inputs.md", "sizes.md"))
    assert [name for name in (*KEYS, *METHODS) if f"`{name}`" not in inputs] == []
    limits = {name: value for name, value in vars(thresholds).items() if name.isupper()}
    assert [name for name, value in limits.items() if f"| `{name}` | {value:,} |" not in sizes] == []


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page.name, anchor)
