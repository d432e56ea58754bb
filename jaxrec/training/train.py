"""The entry to training."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from jaxrec._guards import check_whole, require_untraced
from jaxrec._tracing import with_fields
from jaxrec._warnings import collected, warn
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import InputError
from jaxrec.model.policy import Memoryless
from jaxrec.model.problem import Problem, check_problem
from jaxrec.policies.shared_network import shared_network
from jaxrec.simulation.long_run import long_run
from jaxrec.simulation.loop import Loop, close_loop
from jaxrec.simulation.options import duration
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.structure.structure import Structure
from jaxrec.studies.checkpoint import Checkpoint
from jaxrec.studies.descent import Search, check_settings, descend
from jaxrec.studies.robustness import TRAINING_DRAWS, Robustness, affordable_draws, drawn_values, robustness
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.methods.given import Given
from jaxrec.synthesis.synthesize import synthesize
from jaxrec.training.objective import LONG_RUN, TOTAL, Objective
from jaxrec.training.parameters import places_of
from jaxrec.training.step import PAIRS, PolicyDescent, spread_of

_DEFAULT_OPTIMIZER = optax.adam(0.01, b2=0.99)
_POINTS_IN_A_RANGE = 9
_ESTIMATE = (
    f"In its place, each step uses central differences along {PAIRS} random directions, which is slower."
)


@dataclass(frozen=True, eq=False)
class Training:
    """What `train` found. Nothing is proved of it: its figures come from simulations.

    Attributes:
        policy: the best one, of the same class as the start; the start itself if nothing beat it.
        value, start_value: the objective for `policy` and for the start, on the models of the training.
        history: a row for each step, with the columns objective, gradient_norm and step_scale.
        converged: whether the search stopped because it gained no more, and not at `max_steps` or by
            diverging.
        without_gradient: the paths of those of the policy's arrays whose gradient had to be estimated.
        robustness: with `ranges` or `draws`, how `policy` does in the long run on models that it was not
            trained on.

    Example:
        print(jaxrec.train(problem, objective="long-run", progress=False).history)
    """

    policy: Any = field(repr=False)
    value: float
    start_value: float
    history: pd.DataFrame = field(repr=False)
    converged: bool
    without_gradient: tuple[str, ...] = ()
    robustness: Robustness | None = None


def train(
    problem: Problem,
    policy: Any = None,
    *,
    objective: str | Callable[[Trajectory], Any] = TOTAL,
    horizon: float = 10.0,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    draws: Mapping[str, Any] | None = None,
    risk: str = "mean",
    structure: Structure | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    tolerance: float = 1e-4,
    seed: int = 0,
    checkpoint: str | PathLike | None = None,
    progress: bool | Callable[[int, float], None] = True,
) -> Training:
    """Trains a policy by gradient descent through the simulation. It is never worse than its start.

    Args:
        problem: the network, any dynamics, the cost and any platform.
        policy: an Equinox module from opinions to recommendations, or an `AbstractPolicy`. Its arrays of
            floats are trained; of a `Controller`, the gain on its pattern and the offset. By default it is a
            small network that all agents share, and that starts as `sparse-riccati`.
        objective: `total`, the cost from the problem's start up to `horizon`; `long-run`; or a JAX function
            from a `Trajectory` to a number, which is minimized.
        horizon: the end time of a rollout.
        ranges, draws: other models, as for `robustness`. The objective is then taken over some of them, and
            the result is judged on others.
        risk: whether to minimize the `mean` or the `worst` objective over those models.
        structure: its mask limits what the built-in policy reads; `Structure(problem)` by default.
        optimizer: any Optax optimizer; by default Adam with a rate of 0.01.
        max_steps: the most steps of the search.
        tolerance: when twenty steps improve the objective by less than this, relatively, steps are halved.
            The search stops at the sixth time.
        seed: selects the built-in policy's first weights, and the models.
        checkpoint: a file that is kept up to date, and from which the same training resumes.
        progress: whether to show a bar on standard error, or a function of the step and the best value.

    Example:
        training = jaxrec.train(problem, objective="long-run", progress=False)
        print(training.start_value, training.value)
    """
    check_problem(problem, linear=False, ideal=False)
    check_settings(optimizer, max_steps, tolerance)
    check_whole(seed, "seed", 0)
    require_untraced((problem, policy), "train", "Differentiate simulate or long_run_cost instead.")
    if risk not in ("mean", "worst") or (risk == "worst" and not (ranges or draws)):
        raise InputError(f"must be 'mean' or, with ranges or draws, 'worst', not {risk!r}.", argument="risk")
    problem, end = with_agents_chosen(problem), float(duration(problem, horizon, "horizon"))
    start = _start(problem, policy, structure, seed)
    loop, models = close_loop(problem, start), training_models(problem, draws, ranges, risk == "worst", seed)
    if not (places := places_of(loop.policy)):
        raise InputError(
            "This policy has no arrays to train. Make it an equinox.Module whose fields hold its parameters."
        )
    goal = Objective.of(problem, loop, objective, end, models, risk == "worst")
    blind = (loop.platform.catalogue is not None,) * len(places)
    descent, start_value = _checked(
        PolicyDescent(
            loop=loop,
            objective=goal,
            tolerance=tolerance,
            optimizer=optimizer or _DEFAULT_OPTIMIZER,
            places=places,
            blind=blind,
        )
    )
    first = descent.start()
    work = (
        problem,
        first.position,
        "function" if callable(objective) else objective,
        end,
        models,
        risk,
        tolerance,
    )
    marks = [] if checkpoint is None else [start_value, *descent.rehearsal(first.position)]

    def step(search: Search) -> tuple[Search, tuple]:
        after, row = descent.step(search)
        return after, row[:3]

    search, rows = descend(step, first, Checkpoint(checkpoint, work, marks), max_steps, "Training", progress)
    history = pd.DataFrame(rows, columns=["objective", "gradient_norm", "step_scale"]).rename_axis("step")
    best, value = descent.loop_at(search.best), float(search.best_value)
    # A search that ends by failing again and again has diverged, and has not converged.
    converged = bool(search.finished and np.isfinite(rows[-1][:2]).all())
    if not converged:
        remedy = (
            "Its last steps diverged, so use a smaller learning rate."
            if search.finished
            else "Allow more steps."
        )
        warn(f"Training stopped after {len(rows)} steps without converging. {remedy}")
    if value < start_value and objective == LONG_RUN and not long_run(problem, best).steady:
        warn("The trained policy was not seen to settle in a simulation, so the start is returned.")
        value, converged = start_value, False
    found = _as_given(best, start) if value < start_value else start
    judged = _on_fresh_models(problem, found, draws, ranges, seed) if models else None
    return Training(
        found, min(value, start_value), start_value, history, converged, _blind_paths(descent), judged
    )


def _start(problem: Problem, policy: Any, structure: Structure | None, seed: int) -> Any:
    if policy is not None:
        return (
            policy.policy
            if isinstance(policy, Given)
            else policy.controller
            if isinstance(policy, Design)
            else policy
        )
    structure = Structure(problem) if structure is None else structure
    with collected():  # what cannot be proved of the design says nothing of the trained policy
        design = synthesize(problem, structure, method="sparse-riccati")
    return shared_network(problem, structure.agent_mask, design.controller, seed)


def _as_given(loop: Loop, start: Any) -> Any:
    policy = loop.policy
    return policy.function if isinstance(policy, Memoryless) and not isinstance(start, Memoryless) else policy


def _checked(descent: PolicyDescent) -> tuple[PolicyDescent, float]:
    """With the arrays marked that matter although their gradient is zero; and the first value."""
    first = descent.start()
    value, norm, _, sizes = descent.step(first)[1]
    if not np.isfinite(value):
        raise InputError(
            f"The objective is {float(value)} at the start, so there is nothing to descend from. Check that "
            "it is finite for jaxrec.simulate(problem, policy), and that opinions do not diverge there."
        )
    if not np.isfinite(norm):
        raise InputError(
            "The gradient of the objective is not finite at the start. Look in the policy and the objective "
            "for a square root, a norm or a logarithm of zero."
        )
    if all(descent.blind):
        warn(f"A choice among a catalogue's items has no gradient. {_ESTIMATE}")
        return descent, float(value)

    def matters(place: int) -> bool:
        moved = [part + (number == place) * spread_of(part) for number, part in enumerate(first.position)]
        return not math.isclose(descent.step(with_fields(first, position=moved))[1][0], value, rel_tol=1e-9)

    descent = with_fields(
        descent, blind=tuple(not size and matters(place) for place, size in enumerate(sizes.tolist()))
    )
    if any(descent.blind):
        names = ", ".join(_blind_paths(descent))
        warn(
            f"The objective depends on {names}, but has no gradient in it, as with a switch in time. "
            f"{_ESTIMATE}"
        )
    return descent, float(value)


def _blind_paths(descent: PolicyDescent) -> tuple[str, ...]:
    paths = [path for path, _ in jax.tree.leaves_with_path(descent.loop.policy)]
    names = (jax.tree_util.keystr(paths[place], simple=True, separator=".") for place in descent.places)
    return tuple(name.removeprefix("function.") for name in itertools.compress(names, descent.blind))


def training_models(
    problem: Problem, draws: Any, ranges: Any, worst: bool, seed: int
) -> dict[str, np.ndarray]:
    """The last of the draws; and even steps through each range, with every corner if the worst counts."""
    if draws is None and ranges is None:
        return {}
    values = drawn_values(problem, draws, ranges, None, seed)
    available, rng = len(next(iter(values.values()))), np.random.default_rng(seed)
    if available < 2:
        raise InputError(
            "Give at least two draws, since the policy is judged on others than it is trained on."
        )
    count = min(TRAINING_DRAWS, available // 2) if draws or len(ranges) > 1 else _POINTS_IN_A_RANGE
    models = {name: value[-count:] for name, value in values.items()}
    corners = np.array(list(itertools.product(*(ranges or {}).values())))
    for place, (name, ends) in enumerate((ranges or {}).items()):
        models[name] = rng.permutation(np.linspace(ends[0], ends[1], count))
        if worst and 2 < len(corners) <= count:
            models[name][: len(corners)] = corners[:, place]
    return models


def _on_fresh_models(problem: Problem, policy: Any, draws: Any, ranges: Any, seed: int) -> Robustness:
    count = affordable_draws(problem)
    if draws:
        available = len(next(iter(draws.values())))
        count = min(count, available - min(TRAINING_DRAWS, available // 2))
    return robustness(problem, policy, draws, ranges=ranges, count=count, seed=seed + 1)
