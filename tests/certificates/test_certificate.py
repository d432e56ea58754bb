import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrec
from jaxrec.synthesis.inequalities.dissipativity import DissipativityInequality
from jaxrec.synthesis.inequalities.repair import repair
from tests.support import assert_close, printed

by_cluster = eqx.filter_jit(
    lambda problem, gain, certificate: certificate.check_by_cluster(problem.reduced(), gain)
)
whole = eqx.filter_jit(lambda problem, gain, certificate: certificate.check_whole(problem.reduced(), gain))


def certified(method):
    scenario = jaxrec.read_scenario("karate")
    design = jaxrec.synthesize(scenario.problem, scenario.structure, "free", method=method)
    return scenario.problem, design.controller.feedback, design.certificate


@pytest.fixture(scope="module")
def karate():
    return certified("dissipativity")


def scaled(certificate, factor):
    return eqx.tree_at(lambda old: old.X.values, certificate, factor * certificate.X.values)


@pytest.mark.parametrize("check", [whole, by_cluster])
def test_the_check_accepts_the_certificate_and_nothing_slightly_better(karate, check):
    problem, gain, certificate = karate
    holds, bound = check(problem, gain, certificate)
    assert holds
    assert_close(bound, np.trace(np.linalg.inv(certificate.X.dense())))
    assert not check(problem, gain, scaled(certificate, 1.001))[0]
    assert not check(problem, gain, scaled(certificate, -1.0))[0]
    assert not check(problem, jax.tree.map(lambda values: 3 * values, gain), certificate)[0]


def test_transfers_that_create_slack_are_not_believed(karate):
    problem, gain, certificate = karate
    generous = jax.tree.map(lambda moved: moved + 100 * np.eye(moved.shape[-1]), certificate.transfers)
    forged = eqx.tree_at(lambda old: old.transfers, scaled(certificate, 1.001), generous)
    assert not by_cluster(problem, gain, forged)[0]


def test_repair_restores_an_infeasible_certificate_at_little_cost(karate):
    problem, gain, certificate = karate
    holds, bound = whole(
        problem, *repair(problem, DissipativityInequality, gain, scaled(certificate, 1.0001))
    )
    assert holds
    assert_close(bound, whole(problem, gain, certificate)[1], 1e-3)


def test_the_check_by_cluster_rejects_a_false_h2_certificate():
    problem, gain, certificate = certified("h2")
    model = printed(problem)

    def largest_eigenvalue(gain, certificate):
        half = (model.A - np.asarray(gain.dense())) @ np.asarray(certificate.X.dense())
        return np.linalg.eigvalsh(half + half.T + np.eye(problem.states)).max()

    assert by_cluster(problem, gain, certificate)[0] and largest_eigenvalue(gain, certificate) < 0
    shrunk = scaled(certificate, 0.999)
    generous = jax.tree.map(lambda moved: moved + 100 * np.eye(moved.shape[-1]), certificate.transfers)
    for forgery in (
        (gain, shrunk),
        (gain, eqx.tree_at(lambda old: old.transfers, shrunk, generous)),
        (jax.tree.map(lambda values: 0.9 * values, gain), certificate),
    ):
        assert largest_eigenvalue(*forgery) > 0 and not by_cluster(problem, *forgery)[0]
