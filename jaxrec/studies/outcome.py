"""What came of one method in a comparison."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxrec.analysis.estimated_cost import CostEstimate
from jaxrec.analysis.optimality.proof import UNPROVED, Optimality
from jaxrec.errors import JaxrecError
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.studies.performance import Performance
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.methods.myopic import Myopic

if TYPE_CHECKING:
    from jaxrec.studies.robustness import Robustness

UNCONTROLLED = "no intervention"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What came of one method. Whatever could not be computed is None.

    Attributes:
        design: None if the method failed, and `error` then says why.
        seconds: the time of the synthesis, with compilation.
        disturbed: whether bound and cost are for the scenario's B0 and not the identity.
        estimate: what stands in for `exact_cost` on a large network.
        relative_cost: the cost over that of each reference design, for the same B0.
        relative_error: the standard errors of those ratios, if they are estimated.
        proof, proof_from_start: the `Optimality` for tr S with B0 = I, and from the scenario's start.
        performance: how it does on the real loop, up to the horizon and in the long run.
        robustness: how it does on the scenario's draws, if that has any.
    """

    design: Design | None
    seconds: float
    error: Exception | None = None
    disturbed: bool = False
    exact_cost: float | None = None
    relative_cost: Mapping[str, float] = dataclasses.field(default_factory=dict)
    performance: Performance | None = None
    estimate: CostEstimate | None = None
    relative_error: Mapping[str, float] = dataclasses.field(default_factory=dict)
    proof: Optimality = UNPROVED
    proof_from_start: Optimality = UNPROVED
    robustness: "Robustness | None" = None

    @property
    def stable(self) -> bool:
        """Whether that is proved, by the design's certificate, with its optimality, or for its platform."""
        if self.design is not None and self.design.stability is not None:
            return self.design.stability.stable
        return self.proof.stable or self.bound is not None

    @property
    def is_affine(self) -> bool:
        """Whether its loop is linear, and so has a transient cost and may have a certificate."""
        return self.design is not None and self.design.stability is None

    @property
    def aims_at_optimum(self) -> bool:
        return self.design is not None and self.design.aims_at_optimum

    @property
    def trajectory(self) -> Trajectory | None:
        return None if self.performance is None else self.performance.trajectory

    @property
    def long_run_cost(self) -> float | None:
        """The six terms per unit of time; None if they did not stop changing."""
        return self.performance.long_run_cost if self.performance and self.performance.steady else None

    @property
    def measures(self) -> Mapping[str, float] | None:
        """`polarization`, `variance`, `disagreement` and `engagement`, if opinions settle."""
        return self.performance.measures if self.performance and self.performance.settled else None

    @property
    def myopic(self) -> bool:
        """That method settles far from the others, so the cost of getting there compares with nothing."""
        return self.design is not None and self.design.method == Myopic.name

    @property
    def estimated_cost(self) -> float | None:
        return None if self.estimate is None else float(self.estimate.value)

    @property
    def standard_error(self) -> float | None:
        return None if self.estimate is None else float(self.estimate.standard_error)

    @property
    def cost(self) -> float | None:
        """The exact cost, or else its estimate."""
        return self.exact_cost if self.estimate is None else self.estimated_cost

    def against(self, references: Mapping[str, "Outcome"]) -> "Outcome":
        """This outcome, with its cost relative to each of these."""
        ratios, errors = {}, {}
        for name, reference in references.items():
            if self.cost is not None and (base := reference.cost) and math.isfinite(base):
                ratios[name] = ratio = self.cost / base
                if self.estimate is not None and reference.estimate is not None:
                    # The two share their probes, so most of the noise cancels.
                    excess = self.estimate.samples - ratio * reference.estimate.samples
                    errors[name] = float(excess.std(ddof=1)) / math.sqrt(len(excess)) / base
        return dataclasses.replace(self, relative_cost=ratios, relative_error=errors)

    @property
    def converged(self) -> bool:
        """Whether the method succeeded, and its loop is proved stable or was seen to settle."""
        return self.design is not None and bool(self.design.converged) and not self._diverges

    @property
    def _diverges(self) -> bool:
        judged = self.performance is not None and not self.stable and not self.is_affine
        return judged and not math.isfinite(math.nan if self.long_run_cost is None else self.long_run_cost)

    @property
    def bound(self) -> float | None:
        bound = self.design.bound if self.design is not None and self.is_affine else None
        return None if bound is None else float(bound)

    @property
    def status(self) -> str:
        """How the method ended, in words."""
        if self.design is None:
            return f"failed: {describe(self.error)}"
        status = Status(int(self.design.status))
        return (Status.UNSTABLE if self._diverges and status == Status.SUCCESS else status).reason


def describe(error: Exception | None) -> str:
    return str(error) if isinstance(error, JaxrecError) else f"{type(error).__name__}: {error}"
