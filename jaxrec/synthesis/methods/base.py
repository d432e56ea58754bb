"""What every method of design is given, and what it gives back."""

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxrec import thresholds
from jaxrec._memory import memory_limit
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.analysis.exact_cost import dense_bytes
from jaxrec.certificates.base import AbstractCertificate
from jaxrec.errors import InputError
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.controller import as_gain
from jaxrec.model.problem import Problem
from jaxrec.programs.trees import finished
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, resolve_weights
from jaxrec.synthesis.inequalities.program import AbstractSolver
from jaxrec.synthesis.solvers.by_name import resolve_solver

Pace = Literal["fits", "slow", "too large"]
STAY_SPARSE = "Use sparse-riccati, dissipativity or h2, which stay sparse."


@dataclass(frozen=True, eq=False)
class Task:
    """The arguments of `synthesize`. Each is checked, or its default made, only if the method asks for it."""

    problem: Problem
    given_structure: Any
    given_weights: Any
    solver: AbstractSolver
    disturbance: Any

    @cached_property
    def structure(self) -> Structure:
        structure = Structure(self.problem) if self.given_structure is None else self.given_structure
        if not isinstance(structure, Structure):
            raise InputError(f"Expected a jaxrec.Structure, not {type(structure).__name__}.")
        structure.check_fits(self.problem)
        return structure

    @cached_property
    def weights(self) -> Weights | FreeWeights:
        return resolve_weights(self.given_weights, self.problem, self.structure)

    @cached_property
    def excitation(self) -> Matrix | None:
        return excitation_of(self.problem, self.disturbance)


class Proposal(eqx.Module):
    """A method's answer, before `synthesize` has checked it.

    Attributes:
        stable: whether the loop is known to be stable. If not, that is tested or certified.
        expected_bound: a checked bound above this shows that the solver had not converged after all.
        least_bound: a bound that the method reports even if its certificate gives a lower one.
        target: the optimal steady state, if the method found it its own way.
    """

    gain: Matrix
    certificate: AbstractCertificate | None = None
    converged: ArrayLike = True
    stable: bool = eqx.field(static=True, default=False)
    solver: str | None = eqx.field(static=True, default=None)
    steps: Array | None = None
    history: dict[str, Array] | None = None
    expected_bound: ArrayLike = float("inf")
    least_bound: ArrayLike = 0.0
    target: Float[Array, "n m"] | None = None


class AbstractMethod(eqx.Module):
    """A way to design a gain. jaxrec adds the offset, checks the result, and sweeps, compares and saves it.

    A subclass sets `name` and defines `gain`. It may have fields, and may override the rest.

    Attributes:
        name: in tables, plots and folders. It has letters, digits, hyphens and underscores.
        local: whether the gain keeps to the structure's mask, as `verify` then checks.
        traceable: whether it runs under `jit` and `vmap`, as a sweep needs.
        honours_platform: whether it may design for a `Platform`. Its gain must then be for
            `problem.reduced()`, which has the reach; jaxrec adds the limits and the estimates.

    Example:
        class Halved(jaxrec.AbstractMethod):
            name = "halved"

            def gain(self, problem, structure):
                return 0.5 * jnp.eye(problem.states)

        design = jaxrec.synthesize(problem, method=Halved())
    """

    name: ClassVar[str]
    local: ClassVar[bool] = True
    traceable: ClassVar[bool] = True
    honours_platform: ClassVar[bool] = False
    # Whether its gain may be weakened where a platform's loop would otherwise have no proof.
    yields_to_proof: ClassVar[bool] = False
    # Whether it minimizes the present cost alone, and so does not lead to the optimal steady state.
    myopic: ClassVar[bool] = False
    # Whether it designs for a disturbance B0.
    takes_disturbance: ClassVar[bool] = False
    # Whether it designs each topic mode as it would design them together.
    splits_into_modes: ClassVar[bool] = False
    # The kind of certificate that it always has, and whether it reports just the bound that this gives.
    certificate_kind: ClassVar[str | None] = None
    reports_certified_bound: ClassVar[bool] = True
    if_unconverged: ClassVar[str] = "Allow the solver more steps or a looser tolerance."

    @abc.abstractmethod
    def gain(self, problem: Problem, structure: Structure) -> Any:
        """K, states × states, as an array or a SciPy sparse matrix, for the input s = −K z − k.

        Args:
            problem: `problem.reduced()` has the plant.
            structure: `structure.agent_mask` has the pairs of agents that a local gain may tie.
        """

    def certificate(self, problem: Problem, structure: Structure, gain: Matrix) -> AbstractCertificate | None:
        """A proof for the gain, which `synthesize` checks. By default there is none.

        Args:
            problem, structure: as for `gain`.
            gain: K, with `dense()` and `to_scipy()`.
        """
        return None

    def pace(self, states: int) -> Pace:
        """Whether a problem `fits`, is `slow`, or is `too large` for this machine; by default as dense work.

        Args:
            states: agents × topics.
        """
        if states <= thresholds.EXACT_STATES:
            return "fits"
        return "slow" if dense_bytes(states) <= memory_limit() else "too large"

    def is_default(self, states: int) -> bool:
        # Whether a scenario that names no methods gets this one.
        return False

    def propose(self, task: Task) -> Proposal:
        gain = as_gain(task.problem, self.gain(task.problem, task.structure))
        certificate = self.certificate(task.problem, task.structure, gain)
        if not isinstance(certificate, AbstractCertificate | None):
            raise InputError(
                f"{self.name}: certificate must return a jaxrec.AbstractCertificate or None, "
                f"not {type(certificate).__name__}."
            )
        return Proposal(gain, certificate)


class AbstractOwnMethod(AbstractMethod):
    """One of jaxrec's methods, which also take the weights, solver and disturbance, and keep their masks."""

    splits_into_modes = True

    @abc.abstractmethod
    def propose(self, task: Task) -> Proposal: ...

    def gain(self, problem: Problem, structure: Structure) -> Matrix:
        return finished(self.propose(Task(problem, structure, "free", resolve_solver("native"), None)).gain)

    def known_cost(self, problem: Problem, gain: Matrix) -> Array | None:
        """tr S for this method's gain, if that needs no Lyapunov equation."""
        return None
