"""The transient costs and suboptimality bounds of a comparison, for the loops that have them."""

import dataclasses
import math
from collections.abc import Mapping
from contextlib import suppress

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec.analysis.estimated_cost import CostEstimate, estimate_cost
from jaxrec.analysis.exact_cost import exact_cost
from jaxrec.analysis.optimality.proof import UNPROVED, Prover
from jaxrec.errors import TooLargeError
from jaxrec.studies.locality import LocalityPoint, locality_curve
from jaxrec.studies.outcome import Outcome
from jaxrec.studies.steps import Steps
from jaxrec.synthesis.methods.registry import METHODS

REFERENCES = ("riccati", "feedforward")


def references_for(states: int) -> list[str]:
    """The designs that others are measured against, of those that suit this size."""
    return [name for name in REFERENCES if METHODS[name].pace(states) == "fits"]


class Transients:
    """Proves and costs affine designs in the ideal, linear loop. Any other outcome passes unchanged."""

    def __init__(self, steps: Steps, outcomes: Mapping[str, Outcome], target: Array) -> None:
        self._steps, self._problem = steps, steps.scenario.problem
        designs = [one.design for one in outcomes.values() if one.design is not None]
        best = next((design.controller for design in designs if design.method == "riccati"), None)
        self._prover = Prover(self._problem, np.subtract(self._problem.initial, target), best=best)
        self._exact = self._problem.states <= thresholds.EXACT_STATES

    def judged(self, outcomes: Mapping[str, Outcome]) -> dict[str, Outcome]:
        """With their proofs and costs, and those costs relative to the references'."""
        outcomes = {name: self._proved(outcome) for name, outcome in outcomes.items()}
        references = references_for(self._problem.states)
        pairs = ((name, one.disturbed) for method, one in outcomes.items() for name in (method, *references))
        costed = {
            (name, disturbed): self._costed(outcomes[name], disturbed)
            for name, disturbed in dict.fromkeys(pairs)
        }
        return {
            method: costed[method, outcome.disturbed].against(
                {name: costed[name, outcome.disturbed] for name in references}
            )
            for method, outcome in outcomes.items()
        }

    def locality(self, outcome: Outcome | None) -> tuple[LocalityPoint, ...]:
        if outcome is None or outcome.design is None or not outcome.converged or not outcome.cost:
            return ()
        structure, controller = self._steps.scenario.structure, outcome.design.controller
        with self._steps.step("Finding the cost of reading less"), suppress(TooLargeError):
            return locality_curve(self._problem, structure, self._prover, controller, outcome.cost)
        return ()

    def _proved(self, outcome: Outcome) -> Outcome:
        """Also with the cost for B0 = I, which the proofs find on the way."""
        if (design := outcome.design) is None or not outcome.is_affine:
            return outcome
        with self._steps.step(f"Proving how good {design.method} is"):
            trace, from_start, cost, samples = self._prover.prove(design.controller)
            if outcome.myopic:
                return dataclasses.replace(outcome, proof=dataclasses.replace(UNPROVED, stable=trace.stable))
            if not design.aims_at_optimum:
                from_start = UNPROVED  # which is for the way to the best steady state
            if not from_start.converged:
                self._steps.warn(f"The ratio of {design.method} from the start holds, but may be loose.")
            estimate = None if samples is None else CostEstimate(jnp.asarray(samples), jnp.array(True))
            return dataclasses.replace(
                outcome, proof=trace, proof_from_start=from_start, exact_cost=cost, estimate=estimate
            )
        return outcome

    def _costed(self, outcome: Outcome, disturbed: bool) -> Outcome:
        known, design = outcome.exact_cost if self._exact else outcome.estimate, outcome.design
        if design is None or not outcome.is_affine or outcome.myopic or (known is not None and not disturbed):
            return outcome
        outcome = dataclasses.replace(outcome, exact_cost=None, estimate=None)
        loop = self._problem, design.controller, self._steps.scenario.disturbance if disturbed else None
        with self._steps.step(f"{'Computing' if self._exact else 'Estimating'} the cost of {design.method}"):
            if self._exact:
                return dataclasses.replace(outcome, exact_cost=float(exact_cost(*loop)))
            estimate = estimate_cost(*loop)
            if estimate.converged or math.isinf(estimate.value):
                return dataclasses.replace(outcome, estimate=estimate)
        return outcome
