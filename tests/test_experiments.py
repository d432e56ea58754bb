import importlib
import os
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("[!_]*.py")))
def test_every_experiment_imports(name, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)  # some are run as files, beside their peers
    monkeypatch.setattr(os, "environ", os.environ.copy())
    assert importlib.import_module(f"experiments.{name}").__doc__
