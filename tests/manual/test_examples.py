"""Runs the examples of the README and the manual, each page in a folder and a process of its own.

A page's `python` blocks run as one script. Of its `sh` blocks, the lines that call jaxrec run. A block
after the comment `<!-- file: NAME -->` is first saved under that name.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


def commands_of(page):
    blocks = BLOCK.findall(page.read_text())
    lines = [line for _, kind, text in blocks if kind == "sh" for line in text.splitlines()]
    script = "\n".join(text for _, kind, text in blocks if kind == "python")
    commands = [["-m", *shlex.split(line, comments=True)] for line in lines if line.startswith("jaxrec ")]
    return commands + [["-W", "error::UserWarning", "-c", script]] * bool(script)


@pytest.mark.parametrize("page", [page for page in PAGES if commands_of(page)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path):
    for name, _, text in BLOCK.findall(page.read_text()):
        if name:
            (tmp_path / name).write_text(text)
    for command in commands_of(page):
        done = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "There is no report" not in done.stderr, done.stderr
