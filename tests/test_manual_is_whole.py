import re
from pathlib import Path

import jaxrec
from jaxrec.io.schema import KEYS

ROOT = Path(__file__).parents[1]


def test_every_public_name_and_scenario_key_is_documented():
    api, inputs = ((ROOT / "docs" / name).read_text() for name in ("api.md", "inputs.md"))
    names = [*jaxrec.__all__, *(f"plot.{name}" for name in jaxrec.plot.__all__)]
    assert [name for name in names if not re.search(rf"`{name}\b", api)] == []
    assert [key for key in KEYS if f"`{key}`" not in inputs] == []


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page.name, anchor)
