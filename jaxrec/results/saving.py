"""Saved results: plain files that NumPy and SciPy read without jaxrec, and without pickle."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy.sparse

from jaxrec._files import write_csv
from jaxrec.analysis.steady_state import aim_of, needs_aim
from jaxrec.errors import InputError
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.partition import json_labels
from jaxrec.model.problem import Problem
from jaxrec.model.response import WIDTHS, is_own, name_of
from jaxrec.policies.aimed_policy import AbstractAimedPolicy
from jaxrec.policies.estimators import Estimate
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.reading.weights_file import weights_text
from jaxrec.results.folder import SUMMARY, files_in, replacing
from jaxrec.results.plain_policy import plain_arrays
from jaxrec.results.summary import saved_controller, summarize
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.structure.weights import weight_arrays
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.outcome import Outcome
from jaxrec.studies.scenario import Scenario
from jaxrec.synthesis.methods.learned import Trained
from jaxrec.synthesis.methods.registry import is_method_name, resolve_methods

# Packing more than this takes seconds, and floats hardly shrink.
_PACKED_ENTRIES = 1_000_000


def write_results(comparison: Comparison, folder: Path, extras: Mapping[str, bytes] | None = None) -> None:
    """Writes the folder whole or not at all, with any further files, such as a report."""
    with replacing(folder) as new:
        _save_inputs(comparison.scenario, new / "inputs")
        np.save(new / "steady_state.npy", comparison.steady_state)
        if needs_aim(problem := comparison.scenario.problem):
            _save_arrays(new / "aim.npz", aim_of(problem)._asdict())
        elif (study := comparison.platform) is not None:
            _, shown, _, multipliers, *_ = study.optimum
            _save_arrays(new / "optimum.npz", {"recommendations": shown, "multipliers": multipliers})
        if (bound := comparison.bound) is not None:
            _save_arrays(new / "bound.npz", {"multiplier": bound.multiplier, "tangent": bound.tangent})
        for method, outcome in comparison.outcomes.items():
            if outcome.design is not None:
                _save_design(comparison.scenario.problem, outcome, new / method)
            _save_trajectory(outcome.trajectory, new / method)
        _save_trajectory(comparison.uncontrolled, new / "uncontrolled")
        write_csv(new / "agents.csv", _agent_table(comparison, np.load(new / "steady_state.npy")))
        if comparison.tuned is not None:
            search = comparison.tuned.search
            weights = weights_text(comparison.scenario.structure, search.weights)
            (new / "weights.json").write_text(weights, encoding="ascii")
            search.history.to_csv(new / "history.csv")
        for name, content in (extras or {}).items():
            (new / name).write_bytes(content)
        save_json(new / SUMMARY, summarize(comparison) | {"files": files_in(new)})


def _agent_table(comparison: Comparison, steady_state: np.ndarray) -> pd.DataFrame:
    """For a spreadsheet: who each agent is, and where its opinions settle with and without a policy."""
    problem, blocks = comparison.scenario.problem, comparison.scenario.structure.blocks
    labels = problem.network.roster.attributes
    columns: dict[str, Any] = {"id": problem.agents}
    columns |= {name.lower(): labels[name] for name in labels if name.lower() in ("label", "name")}
    for name, parts in (("group", problem.groups), ("block", blocks)):
        columns[name] = [parts.labels[part] for part in parts.index]
    dynamics = problem.dynamics
    by_topic: dict = {"belief": dynamics.beliefs, "uncontrolled": dynamics.equilibrium()}
    by_topic["steady_state"] = steady_state
    if (study := comparison.platform) is not None:
        seen, policy = problem.constraints.observed, comparison.recommended_policy
        columns["reached"] = np.asarray(problem.constraints.reach)
        columns["observed"] = seen is None or np.asarray(seen)
        by_topic["recommendation"] = study.optimum.recommendations
        if isinstance(policy, PlatformPolicy) and policy.estimator is not None:
            by_topic["opinion_error"], by_topic["belief_error"] = policy.estimator.uncertainty
    for name, values in by_topic.items():
        columns |= {f"{name}_{topic}": column for topic, column in enumerate(np.asarray(values).T, 1)}
    return pd.DataFrame(columns)


def _save_design(problem: Problem, outcome: Outcome, folder: Path) -> None:
    design: Any = outcome.design
    folder.mkdir()
    if (plain := plain_arrays(problem, design.controller)) is not None:
        _save_arrays(folder / "policy.npz", plain)
    if design.method == Trained.name:
        _save_arrays(folder / "network.npz", design.controller.as_saved())
    if (controller := saved_controller(problem, design)) is None:
        _save_arrays(folder / "parameters.npz", _named_arrays(design.controller))
        return
    _save_sparse(folder / "gain.npz", controller.sparse_gain())
    np.save(folder / "offset.npy", controller.offset)
    if isinstance(controller, AbstractAimedPolicy):
        _save_sparse(folder / "cross.npz", controller.cross.to_scipy())
        _save_arrays(
            folder / "aim.npz", controller.aim._asdict() | {"radius": getattr(controller, "radius", None)}
        )
    files = design.certificate.files() if design.certificate and outcome.is_affine else {}
    for name, content in files.items():
        path = folder / f"{name}.npz"
        if not is_method_name(name) or path.exists() or name in ("trajectory", "policy"):
            raise InputError(f"The certificate of {design.method} cannot save a file {name!r}. Rename it.")
        if isinstance(content, Mapping):
            _save_arrays(path, content)
        else:
            _save_sparse(path, content)


def _save_trajectory(trajectory: Trajectory | None, folder: Path) -> None:
    if trajectory is not None:
        folder.mkdir(exist_ok=True)
        names = "times", "opinions", "recommendations", "energy"
        arrays = {name: getattr(trajectory, name) for name in names}
        if isinstance(trajectory.state, Estimate):
            arrays |= {f"estimated_{name}": values for name, values in trajectory.state._asdict().items()}
        else:
            arrays |= _named_arrays({"state": trajectory.state})
        _save_arrays(folder / "trajectory.npz", arrays | trajectory.costs)


def _save_inputs(scenario: Scenario, folder: Path) -> None:
    problem, structure = scenario.problem, scenario.structure
    folder.mkdir()
    _save_sparse(folder / "network.npz", problem.network.to_scipy())
    _save_sparse(folder / "mask.npz", structure.mask.indicator())
    _save_sparse(folder / "clusters.npz", structure.cover.incidence)
    dynamics = problem.dynamics
    arrays = {name: getattr(dynamics, name) for name in ("coupling", "anchoring", "beliefs")} | vars(
        problem.cost
    )
    arrays |= {"influence": dynamics.given_influence, "responsiveness": dynamics.given_responsiveness}
    arrays |= {"initial": problem.initial, "groups": problem.groups.index, "blocks": structure.blocks.index}
    arrays |= weight_arrays(scenario.weights) | {"disturbance": scenario.disturbance}
    responses = {
        name: found for name in WIDTHS if (found := getattr(dynamics, name)) is not None and not is_own(found)
    }
    _save_arrays(
        folder / "arrays.npz", arrays | {WIDTHS[name]: found.width for name, found in responses.items()}
    )
    if dynamics.has_own_code:
        built_in = {field.name for field in dataclasses.fields(Dynamics)} - (WIDTHS.keys() - responses)
        own = {name: value for name, value in vars(problem.dynamics).items() if name not in built_in}
        _save_arrays(folder / "dynamics.npz", _named_arrays(own))
    if problem.platform is not None:
        _save_arrays(folder / "platform.npz", vars(problem.platform))
    settings = {name: getattr(scenario, name) for name in ("solver", "horizon", "samples")}
    labels = {"groups": json_labels(problem.groups.labels), "blocks": json_labels(structure.blocks.labels)}
    settings |= {name: name_of(found) for name, found in responses.items()}
    settings |= {"negative": "keep"} if problem.network.signed else {}
    methods = list(resolve_methods(scenario.methods))
    save_json(folder / "settings.json", {"methods": methods} | settings | labels)


def _named_arrays(tree: Any) -> dict[str, Any]:
    """A user's arrays and numbers, each under its path in the tree, such as `layers.0.weight`."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array_like)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        is_key = eqx.is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        # NumPy takes these two names for arguments of its own.
        name += "_" * (name in ("file", "allow_pickle"))
        arrays[name] = jax.random.key_data(leaf) if is_key else leaf
    return arrays


def _save_sparse(path: Path, matrix: scipy.sparse.sparray) -> None:
    scipy.sparse.save_npz(path, matrix, compressed=matrix.nnz <= _PACKED_ENTRIES)


def _save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    plain: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    for name in (name for name, array in plain.items() if array.dtype == object):
        raise InputError(
            f"{name} cannot be saved as an array. Give its certificate `files` and `from_files`."
        )
    np.savez(path, **plain)


def save_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="ascii")
