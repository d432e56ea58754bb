"""Where jaxrec meets the process, the machine and the libraries around it."""

import argparse
import os
import socket
import subprocess
import sys
import zlib

import cvxpy
import jax
import matplotlib
import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec import _compiler
from jaxrec.cli.machines import join_machines
from jaxrec.cli.main import main
from tests.support import free_address


@pytest.mark.parametrize(
    ("imports", "variable", "wide"),
    [("jaxrec, jax", None, True), ("jax, jaxrec", None, True), ("jaxrec, jax", "0", False)],
)
def test_64_bits_are_switched_on_for_this_process_alone(imports, variable, wide):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": variable} if variable else {}
    script = f"import os, {imports}; print(jax.config.jax_enable_x64, os.environ.get('JAX_ENABLE_X64'))"
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.split() == [str(wide), str(variable)]


def test_an_entry_of_the_cache_that_was_cut_short_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("EQX_ON_ERROR", "raise")
    whole = zlib.compress(os.urandom(1000))
    for name in ("jit_f-1-cache", "jit_g-2-cache"):
        (tmp_path / name).write_bytes(whole)
    _compiler.keep_compiled_code()
    (cut := tmp_path / "jit_g-2-cache").write_bytes(whole[:500])
    os.utime(cut, ns=(cut.stat().st_mtime_ns + 10**9,) * 2)  # the clock of a file system is coarse
    _compiler.keep_compiled_code()
    assert [entry.name for entry in tmp_path.glob("*-cache")] == ["jit_f-1-cache"]


def test_the_report_ignores_a_users_own_style(tmp_path):
    (tmp_path / "ties.txt").write_text("a b\nb c")
    with matplotlib.rc_context({"text.usetex": True, "text.latex.preamble": r"\nonsense"}):
        assert (
            main(
                [
                    "run",
                    str(tmp_path / "ties.txt"),
                    "--methods",
                    "feedforward",
                    "--out",
                    str(tmp_path / "out"),
                ]
            )
            == 0
        )
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "out/report.html").exists()


def test_a_gain_that_is_only_rounding_reads_nobody():
    class Faint(jaxrec.AbstractMethod):
        name = "faint"

        def gain(self, problem, structure):
            return 1e-9 * structure.agent_mask.indicator()

    ax = jaxrec.plot.gain_pattern(jaxrec.synthesize(jaxrec.Problem(nx.path_graph(4)), method=Faint()))
    assert [len(dots.get_offsets()) for dots in ax.collections] == [0, 4]
    assert "no gain" in ax.get_title()


def test_a_solver_that_cannot_run_is_reported_as_that(monkeypatch):
    def broken(*arguments, **options):
        raise cvxpy.SolverError("The solver SCS is not installed.")

    monkeypatch.setattr(cvxpy.Problem, "solve", broken)
    with pytest.raises(jaxrec.ConvergenceError, match=r"scs cannot run here.*not installed.*pip install"):
        jaxrec.synthesize(jaxrec.Problem(nx.path_graph(2)), solver=jaxrec.CvxpySolver("scs"))


def test_without_cvxpylayers_a_gradient_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxrec.synthesis.solvers.cvxpy.gradient_layer", raising=False)
    monkeypatch.setitem(sys.modules, "diffcp", None)
    structure = jaxrec.Structure(problem := jaxrec.Problem(nx.path_graph(3)))
    with pytest.raises(jaxrec.InputError, match="pip install cvxpylayers"):
        jax.grad(lambda weights: jaxrec.synthesize(problem, structure, weights, solver="cvxpy").bound)(
            jaxrec.Weights.neutral(structure)
        )


def test_without_scikit_network_communities_are_still_found(monkeypatch):
    monkeypatch.setitem(sys.modules, "sknetwork.clustering", None)
    structure = jaxrec.Structure(jaxrec.Problem(nx.connected_caveman_graph(5, 6)), blocks="communities")
    assert structure.blocks.index.tolist() == np.repeat(range(5), 6).tolist()


@pytest.mark.parametrize(
    ("host", "variable", "bound", "warned"),
    [
        ("own-name", None, "own-name:5000", True),
        ("own-name", "127.0.0.2:5000", "127.0.0.2:5000", True),
        ("localhost", None, "localhost:5000", False),
    ],
)
def test_where_the_coordinator_listens(host, variable, bound, warned, monkeypatch, capsys):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", ("127.0.1.1", 0))])
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", variable or "")
    assert join_machines(argparse.Namespace(coordinator=f"{host}:5000", processes=2, process=0))
    assert calls == [{"coordinator_bind_address": bound}]
    assert ("loopback" in capsys.readouterr().err) == warned


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "sweep paper --vary cost.effort=1,2 --methods riccati",
        "run paper --methods dissipativity --solver admm",
    ],
)
def test_one_process_may_compile_for_longer_than_collectives_wait(command, tmp_path):
    script = """
import sys, time
from jaxrec.cli.main import main
import jax.monitoring

def dawdle(event, seconds, fun_name="", **details):
    shared = event.endswith("backend_compile_duration") and fun_name.startswith(("jit(map", "jit(_solve"))
    if shared and "--process=1" in sys.argv:
        print("dawdled", flush=True)
        time.sleep(40)

jax.monitoring.register_event_duration_secs_listener(dawdle)
sys.exit(main(sys.argv[1:]))
"""
    job = [
        sys.executable,
        "-c",
        script,
        *command.split(),
        "--out",
        tmp_path / "out",
        "--coordinator",
        free_address(),
        "--processes=2",
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    processes = [
        subprocess.Popen([*job, f"--process={index}"], env=environment, stdout=subprocess.PIPE, text=True)
        for index in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=280)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert "dawdled" in outputs[1]
