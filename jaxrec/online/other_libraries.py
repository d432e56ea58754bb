"""The model in the forms of Gymnasium and python-control, which are imported only here and on request."""

from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from jaxrec._guards import require_untraced
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import InputError
from jaxrec.model.problem import Problem, check_problem
from jaxrec.simulation.options import duration


def gym_environment(problem: Problem, interval: float | None = None, horizon: float = 10.0) -> Any:
    """A `gymnasium.Env`. It needs the extra `gym`.

    An action is a recommendation for each agent and topic, which the platform treats as `deploy` does, and
    holds for one interval. An observation is the opinions as the platform sees them. The reward is minus the
    cost of that interval, and `info` has its six terms and what was `shown`. `reset` starts from the
    problem's initial opinions, or from `options={"initial": ...}`.

    Args:
        problem: the network, any dynamics, the cost and any platform.
        interval: the time of one step; by default the platform's, or else 0.1.
        horizon: the time at which an episode is truncated.

    Example:
        environment = jaxrec.gym_environment(problem, interval=0.1)
        observation, _ = environment.reset(seed=0)
        print(environment.step(design.controller(observation))[1])
    """
    check_problem(problem, linear=False, ideal=False)
    require_untraced(problem, "gym_environment")
    _library("gymnasium", "gym")
    from jaxrec.online.environment import Environment

    own = problem.constraints.interval
    step = float(
        duration(problem, (0.1 if own is None else own) if interval is None else interval, "interval")
    )
    if own is not None and not np.isclose(step, own):
        raise InputError(
            f"is {step:g}, but the platform holds for {float(own):g}. Leave it out.", argument="interval"
        )
    return Environment(with_agents_chosen(problem), step, float(duration(problem, horizon, "horizon")))


def state_space(problem: Problem) -> Any:
    """The linear plant as a `control.StateSpace`. It needs the extra `control`.

    Its state and output are z − z_eq, and its input is w − z_eq, each stacked agent by agent. So it has no
    constant term. An agent who is beyond a platform's reach has a column of zeros in B.

    Args:
        problem: the network and its dynamics. Of a platform only the reach counts.

    Example:
        print(jaxrec.state_space(problem).poles())
    """
    check_problem(problem, ideal=False)
    require_untraced(problem, "state_space")
    control, problem = _library("control", "control"), with_agents_chosen(problem)
    B = np.asarray(problem.reduced().B.dense())
    return control.ss(np.asarray(problem.dynamics.drift_matrix().dense()) - B, B, np.eye(len(B)), 0)


def _library(name: str, extra: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(
            f'This needs {name}. In the folder of jaxrec, run: pip install ".[{extra}]"'
        ) from None
