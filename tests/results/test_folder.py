import errno
import json
import subprocess
import sys
from pathlib import Path

import pytest

from jaxrec import InputError
from jaxrec.results.folder import files_in, replacing


def write(folder, name, version=1):
    with replacing(folder) as new:
        (new / name).write_text(name)
        summary = {"format": version, "versions": {"jaxrec": "9"}, "files": [name]}
        (new / "summary.json").write_text(json.dumps(summary))


def test_results_are_replaced_and_added_files_kept(tmp_path):
    write(tmp_path / "out", "first")
    (tmp_path / "out/second").write_text("mine")
    write(tmp_path / "out", "second")
    assert files_in(tmp_path) == ["out/second", "out/second.kept", "out/summary.json"]
    assert (tmp_path / "out/second.kept").read_text() == "mine"


def test_a_full_disk_leaves_earlier_results_whole(tmp_path):
    write(tmp_path / "out", "first")
    with pytest.raises(InputError, match="No space"), replacing(tmp_path / "out") as new:
        (new / "half").touch()
        raise OSError(errno.ENOSPC, "No space left on device")
    assert files_in(tmp_path) == ["out/first", "out/summary.json"]


def test_an_interrupted_move_is_undone(tmp_path, monkeypatch):
    write(tmp_path / "out", "first")
    rename = Path.rename

    def interrupted(path, target):
        if path.name == "new":
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    monkeypatch.setattr("jaxrec.results.folder._exchange", lambda *folders: False)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out", "second")
    assert files_in(tmp_path) == ["out/first", "out/summary.json"]


def test_a_kill_while_writing_leaves_earlier_results_whole(tmp_path):
    write(tmp_path / "out", "first")
    script = (
        "import os, pathlib; from jaxrec.results.folder import replacing\n"
        "with replacing(pathlib.Path('out')) as new: (new / 'half').touch(); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    assert files_in(tmp_path / "out") == ["first", "summary.json"]
    write(tmp_path / "out", "second")
    assert files_in(tmp_path / "out") == ["second", "summary.json"]


@pytest.mark.parametrize("name", ["thesis.tex", "summary.json"])
def test_a_foreign_folder_is_refused(tmp_path, name):
    (tmp_path / name).write_text('{"format": 1}')
    with pytest.raises(InputError, match="did not write"):
        write(tmp_path, "first")
    assert files_in(tmp_path) == [name]


def test_other_unusable_destinations(tmp_path, monkeypatch):
    write(tmp_path / "future", "first", version=4)
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    for name, message in [
        ("future", "newer format"),
        ("future/first", "is a file"),
        ("future/first/below", "is a file"),
        ("here", "working folder"),
    ]:
        with pytest.raises(InputError, match=message):
            write(tmp_path / name, "second")
