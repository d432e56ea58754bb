"""The karate club of the manual, and a platform's steady state as CVXPY finds it."""

from functools import cache

import cvxpy as cp
import networkx as nx
import numpy as np

import jaxrec
from tests.support import printed


@cache
def karate():
    graph = nx.karate_club_graph()
    beliefs = [1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes(data="club")]
    return jaxrec.Problem(jaxrec.Network(graph, normalize="rows"), beliefs=beliefs)


def on(problem, **constraints):
    return problem.replace(platform=jaxrec.Platform(**constraints))


def policy_for(problem, method="riccati"):
    return jaxrec.synthesize(problem, method=method).controller


def final_rate(run):
    return float((run.total_cost[-1] - run.total_cost[-2]) / (run.times[-1] - run.times[-2]))


def joint_weight(model):
    """The stage cost's matrix for (z, w), without its linear term."""
    W = model.W
    N = -W["engagement"] / 2 - W["mismatch"]
    return np.block([[W["deviation"] + W["polarization"] + W["mismatch"], N], [N, model.R]])


def best_by_cvxpy(problem, reach=None, limits=None, opinion_limits=None, catalogue=None, **_):
    """z*, w* and their cost; None if there are none. `reach` has ids."""
    model, (n, m) = printed(problem), problem.initial.shape
    z, w = cp.Variable(n * m), cp.Variable(n * m)
    reached = np.repeat([reach is None or agent in reach for agent in problem.agents], m)
    constraints = [model.A_uz @ z + model.d + w - z == 0, cp.multiply(~reached, w - z) == 0]
    for values, given in ((w[reached], limits), (z, opinion_limits)):
        constraints += [] if given is None else [values >= given[0], values <= given[1]]
    if catalogue is not None:
        shares = cp.Variable((reached.sum() // m, len(catalogue)), nonneg=True)
        constraints += [cp.sum(shares, 1) == 1, w[reached] == cp.vec(shares @ np.array(catalogue), "C")]
    cost = cp.quad_form(cp.hstack([z, w]), joint_weight(model)) + 2 * model.c @ z - model.c @ model.z_eq
    program = cp.Problem(cp.Minimize(cost), constraints)
    program.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return None if z.value is None else (z.value.reshape(n, m), w.value.reshape(n, m), program.value)
