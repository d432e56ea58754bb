"""A method and a certificate that the package has never heard of."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrec
from tests.support import SYMMETRIC_COUPLING, assert_close, cost_matrix, printed, random_graph

PROBLEM = jaxrec.Problem(random_graph(5), coupling=SYMMETRIC_COUPLING)


class Halved(jaxrec.AbstractMethod):
    name = "halved"

    def gain(self, problem, structure):
        return 0.5 * jnp.eye(problem.states)


class Quadratic(jaxrec.AbstractCertificate):
    kind = "test-quadratic"
    S: jax.Array
    margin: float

    def check(self, problem, controller):
        plant, K = problem.reduced(), controller.gain
        half = self.S @ (plant.A.dense() - plant.B.dense() @ K)
        left = half + half.T + plant.Q.dense() + K.T @ plant.R.dense() @ K
        definite = jnp.linalg.eigvalsh(self.S)[0] > 0
        return definite & (jnp.linalg.eigvalsh(left)[-1] < -self.margin), jnp.trace(self.S)


class Proved(jaxrec.AbstractMethod):
    name = "proved"
    slack: float = 1.01

    def gain(self, problem, structure):
        return scipy.sparse.diags_array(np.linspace(0.1, 1, problem.states))

    def certificate(self, problem, structure, gain):
        plant, K = problem.reduced(), gain.dense()
        S = jaxrec.lyapunov(plant.A.dense() - K, plant.Q.dense() + K.T @ plant.R.dense() @ K)
        return Quadratic(self.slack * S, 1e-9)


def named(name, gain=Halved.gain, **attributes):
    return type("Own", (jaxrec.AbstractMethod,), {"name": name, "gain": gain, **attributes})()


def scipy_cost(problem, K):
    return np.trace(cost_matrix(printed(problem), K))


def test_a_method_is_designed_and_settles_at_the_optimum():
    design = jaxrec.synthesize(PROBLEM, method=Halved())
    assert design.converged and design.method == "halved" and design.bound is None
    assert_close(jaxrec.exact_cost(PROBLEM, design.controller), scipy_cost(PROBLEM, np.eye(15) / 2))
    target = jaxrec.steady_state(PROBLEM)
    assert np.abs(PROBLEM.dynamics(target, design.controller(target))).max() < 1e-12


def test_a_sweep_gives_a_method_the_whole_problem_and_not_its_topic_modes():
    methods = ["riccati", Halved(), Proved()]
    table = jaxrec.sweep(PROBLEM, {"cost.effort": [1.0, 2.0]}, methods, progress=False)
    assert table.method.tolist() == ["riccati", "halved", "proved"] * 2 and table.converged.all()
    problem = PROBLEM.replace(effort=2.0)
    costs = [scipy_cost(problem, np.diag(K)) for K in (np.full(15, 0.5), np.linspace(0.1, 1, 15))]
    assert_close(table.exact_cost[4:], costs)
    assert_close(table.bound[5], 1.01 * costs[1])


def test_a_method_that_was_edited_gets_neither_the_old_program_nor_the_old_folder(tmp_path):
    def swept(strength, **options):
        method = named("mine", lambda self, problem, structure: strength * jnp.eye(problem.states))
        return jaxrec.sweep(PROBLEM, {"cost.effort": [1.5]}, [method], progress=False, **options)

    assert swept(0.5, folder=tmp_path).equals(swept(0.5, folder=tmp_path))
    assert_close(swept(2.0).exact_cost[0], scipy_cost(PROBLEM, 2 * np.eye(15)))
    with pytest.raises(jaxrec.InputError, match="different sweep"):
        swept(2.0, folder=tmp_path)


def test_a_false_certificate_is_refused_and_an_unstable_or_nosy_gain_warns():
    with pytest.raises(jaxrec.ConvergenceError, match="no certificate passed"):
        jaxrec.synthesize(PROBLEM, method=Proved(0.99))
    with pytest.warns(jaxrec.JaxrecWarning, match="stable"):
        assert not jaxrec.synthesize(PROBLEM, method=named("wild", lambda *_: -9 * np.eye(15))).converged
    nosy, own = (lambda *_: np.full((15, 15), 0.01)), jaxrec.Structure(PROBLEM, mask="own")
    with pytest.warns(jaxrec.JaxrecWarning, match="agent 0 reads agent 1"):
        jaxrec.synthesize(PROBLEM, own, method=named("nosy", nosy))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ([Halved], "instance"),
        ([named("riccati")], "cannot be called"),
        ([named("../up")], "cannot be called"),
        ([named("Inputs")], "cannot be called"),
        ([Halved(), named("halved")], "Two methods"),
        ([named("small", lambda *_: np.eye(2))], "15 × 15"),
        ([named("numpy", lambda self, problem, _: np.asarray(problem.reduced().R.dense()))], "traceable"),
        ([named("host", traceable=False)], "cannot run"),
    ],
)
def test_faults_are_named(methods, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.sweep(PROBLEM, {"cost.effort": [1.0]}, methods)


def test_jaxrecs_own_kinds_cannot_be_replaced():
    with pytest.raises(jaxrec.InputError, match="jaxrec's own"):
        type("Lenient", (Quadratic,), {"kind": "h2"})


@pytest.mark.slow
def test_saving_and_verifying(tmp_path):
    jaxrec.save_results(jaxrec.compare(PROBLEM, [Halved(), Proved()]), tmp_path / "out")
    assert "proved" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    verification, saved = jaxrec.verify(tmp_path / "out"), jaxrec.load_results(tmp_path / "out").designs
    assert verification and ("proved", "certificate") in {(c.subject, c.name) for c in verification.checks}
    assert saved["proved"].certificate.margin == 1e-9
    assert_close(saved["halved"].exact_cost, scipy_cost(PROBLEM, np.eye(15) / 2))

    np.savez(tmp_path / "out/proved/certificate.npz", S=0.9 * saved["proved"].certificate.S, margin=0.0)
    assert [check.name for check in jaxrec.verify(tmp_path / "out").checks if not check.holds] == [
        "certificate"
    ]

    # A kind that names a module which is there to be imported.
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    summary["designs"]["proved"]["certificate"] = "planted"
    (tmp_path / "out/summary.json").write_text(json.dumps(summary))
    (tmp_path / "planted.py").write_text("open('imported', 'w')")
    command = [sys.executable, "-m", "jaxrec", "verify", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "cannot check the unknown kind 'planted'" in done.stdout
    assert not (tmp_path / "imported").exists()
