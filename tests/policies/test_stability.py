import networkx as nx
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from tests.policies.references import karate, on, policy_for
from tests.support import GENERAL_COUPLING, printed, random_graph

CHEAP = {"effort": 0.01, "mismatch": 0.01, "engagement": 0.0}
pytestmark = pytest.mark.filterwarnings("ignore:.*There is no proof")


def test_the_papers_weights_are_stable_on_any_network_under_any_holding():
    problem = on(karate(), limits=(-0.2, 0.2), interval=100.0, knows_beliefs=False)
    proof = jaxrec.synthesize(problem, method="sparse-riccati").stability
    assert proof.stable and proof.any_network and "holding for 100" in proof.reason


@pytest.mark.parametrize("limits", [None, (-1, 1)])
def test_cheap_feedback_is_proved_only_for_a_short_interval(limits):
    short, long = (
        on(karate().replace(**CHEAP), limits=limits, interval=interval) for interval in (0.02, 1.0)
    )
    proof = jaxrec.synthesize(short, method="riccati").stability
    assert proof.stable and not proof.any_network and proof.weight_change > 0.01
    with pytest.warns(jaxrec.JaxrecWarning, match="no proof"):
        design = jaxrec.synthesize(long, method="riccati")
    assert design.status == jaxrec.Status.UNSTABLE and not design.stability.stable
    assert np.abs(jaxrec.simulate(long, design.controller).opinions[-1] - design.steady_state).max() > 0.1


@pytest.mark.parametrize("constraints", [{"interval": 1.0}, {"limits": (-0.1, 0.1), "reach": [0, 5]}])
def test_sparse_riccati_gives_up_feedback_for_a_proof(constraints):
    hub = jaxrec.Network(nx.star_graph(300), normalize="rows")
    problem = on(
        karate().replace(**CHEAP) if "interval" in constraints else jaxrec.Problem(hub), **constraints
    )
    with pytest.warns(jaxrec.JaxrecWarning, match="weakened"):
        design = jaxrec.synthesize(problem, method="sparse-riccati")
    assert design.converged and design.stability.any_network and np.abs(design.controller.gain).max() > 0.1
    run = jaxrec.simulate(problem, design.controller, horizon=60.0, samples=2)
    assert np.abs(run.opinions[-1] - design.steady_state).max() < 1e-5


def gap_left(problem, F, proof, rng):
    """How far two runs end apart, by NumPy, while the network does what the proof allows."""
    platform, (n, m), graph = problem.platform, problem.initial.shape, problem.network.to_scipy().toarray()
    model, reached = printed(problem), np.repeat(np.asarray(platform.reach), m)[:, None]
    own = model.A_uz + np.kron(np.diag(graph.sum(1)) - graph, np.eye(m)) - np.diag(reached[:, 0])
    low, high = (np.reshape(limit, (-1, 1)) for limit in platform.limits)
    step = 0.01 if platform.interval is None else float(platform.interval)
    maps = []
    for _ in range(6):
        ties = graph * (1 + proof.weight_change * rng.choice([-1, 1], graph.shape))
        ties = random_graph(n, rng.integers(1000)) * 10 if proof.any_network else ties
        A = own - np.kron(np.diag(ties.sum(1)) - ties, np.eye(m))
        maps.append(
            scipy.linalg.expm(step * np.block([[A, np.eye(n * m)], [np.zeros((n * m, 2 * n * m))]]))[: n * m]
        )
    z = rng.normal(size=(n * m, 2))
    # A loop may be only just stable.
    for count in range(int((5000 if proof.stable else 50) / step)):
        z = maps[count // 7 % 6] @ np.vstack([z, model.d[:, None] + reached * np.clip(-F @ z, low, high)])
        if not 1e-6 < (gap := np.abs(z[:, 0] - z[:, 1]).max()) < 1e9:
            break
    return gap


def test_no_loop_that_is_called_stable_fails_to_converge():
    kinds, failures = set(), 0
    for seed in range(120):
        rng = np.random.default_rng(seed)
        problem = on(
            jaxrec.Problem(random_graph(5, seed) * rng.choice([0.3, 3]), coupling=GENERAL_COUPLING),
            limits=(None, (-0.5, 1.0))[seed % 2],
            interval=rng.choice([0, 0.03, 0.3, 2]),
            reach=rng.choice(5, rng.integers(2, 6), replace=False).tolist(),
        )
        F = rng.choice([-1, 0, 1, 5]) * np.eye(10) + rng.choice([0.05, 0.3, 1]) * rng.normal(size=(10, 10))
        controller = jaxrec.Controller.from_gain(problem.ideal, F - printed(problem).cross)
        proof = jaxrec.stability(problem, controller)
        gap = gap_left(problem, F, proof, rng)
        assert gap <= 1e-6 or not proof.stable, seed
        failures += gap > 0.02
        kinds.add((proof.stable, proof.any_network, proof.weight_change > 0))
    assert len(kinds) == 4 and failures > 10


def test_a_kalman_filter_is_proved_for_its_own_network_alone():
    problem = on(karate(), noise=0.1, knows_beliefs=False)
    design = jaxrec.synthesize(problem, method="feedforward")
    assert design.stability.stable and not design.stability.any_network and not design.stability.weight_change
    assert not jaxrec.stability(problem.replace(anchoring=0.2), design.controller).stable


def test_nothing_of_the_ideal_loop_is_carried_over():
    problem = on(karate(), limits=(-0.2, 0.2))
    for judge in (
        jaxrec.optimality,
        jaxrec.exact_cost,
        jaxrec.estimate_cost,
        jaxrec.excess_cost,
        jaxrec.closed_loop,
    ):
        for arguments in ((problem, policy_for(karate())), (karate(), policy_for(problem))):
            with pytest.raises(jaxrec.InputError, match="ideal"):
                judge(*arguments)
    for refuses in (jaxrec.tune, jaxrec.consensus_steady_state):
        with pytest.raises(jaxrec.InputError, match="platform"):
            refuses(problem, jaxrec.Structure(problem))
    for method in ("dissipativity", "h2", "h2-paper", "polished"):
        with pytest.raises(jaxrec.InputError, match=f"{method} cannot honour a platform"):
            jaxrec.synthesize(problem, method=method)


def test_a_loop_that_is_bistable_through_its_topics_responsiveness_is_not_called_stable():
    class ByTopic(jaxrec.Dynamics):
        @property
        def responsiveness(self):
            return np.array([[1.0, 0.02]])

    base = jaxrec.Problem(np.zeros((1, 1)), beliefs=np.zeros((1, 2)))
    problem = on(
        base.replace(dynamics=ByTopic(**vars(base.dynamics))), catalogue=[[-1, -1], [1, 1]], interval=0.002
    )

    def controller(F):
        return jaxrec.Controller.from_gain(problem, np.array(F) - base.reduced().cross.to_numpy())

    bistable = controller([[-0.1, -1.0], [-4.2, 4.3]])
    ends = [
        jaxrec.simulate(problem, bistable, initial=[[start, 0]], samples=2).opinions[-1, 0, 0]
        for start in (-0.5, 0.5)
    ]
    assert ends[0] < -0.5 and ends[1] > 0.5 and not jaxrec.stability(problem, bistable).stable
    # This gain is too strong for the maximum norm, and still gets its proof.
    assert (
        jaxrec.stability(problem, controller([[0.5, 0], [0, 0]])).argument == "a quadratic Lyapunov function"
    )
