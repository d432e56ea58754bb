"""What every method of design is given, and what it gives back."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from jaxrec import thresholds
from jaxrec._guards import expect
from jaxrec._memory import memory_limit
from jaxrec._tracing import is_plain
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.analysis.exact_cost import dense_bytes
from jaxrec.analysis.steady_state import steady_state
from jaxrec.certificates.base import AbstractCertificate
from jaxrec.errors import InputError
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.controller import as_gain
from jaxrec.model.problem import Problem
from jaxrec.policies.aimed_policy import settling_policy
from jaxrec.programs.frozen import Withheld
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, resolve_weights
from jaxrec.synthesis.inequalities.program import AbstractSolver

Pace = Literal["fits", "slow", "too large"]
STAY_SPARSE = "Use sparse-riccati, dissipativity or h2, which stay sparse."


@dataclass(eq=False)
class Task:
    """What `synthesize` asks of a method. Each part is checked, or its default made, only if it is used.

    Attributes:
        problem: the network, its dynamics, the cost and any platform. People respond linearly in it, unless
            the method `honours_response`.
        given_structure, given_weights: as the user gave them. `structure` and `weights` are the checked ones.
        solver: for a method that solves a matrix inequality.
        disturbance: B0 as it was given, or None.
        prepared: what the method's `prepare` gave.
        draws, ranges, horizon: for a method that trains, as `train` takes them.
        may_split: false if a sweep will give `propose` numbers that may mix the topic modes.

    Example:
        class Damped(jaxrec.AbstractMethod):
            name = "damped"

            def propose(self, task):
                return task.proposal(0.5 * jnp.eye(task.problem.states))

        print(jaxrec.synthesize(problem, method=Damped()))
    """

    problem: Problem
    given_structure: Any
    given_weights: Any
    solver: AbstractSolver
    disturbance: Any
    prepared: Any = None
    may_split: bool = True
    draws: Any = None
    ranges: Any = None
    horizon: float = 10.0

    def __post_init__(self) -> None:
        self._is_plain = is_plain(self.problem)

    @cached_property
    def structure(self) -> Structure:
        """Blocks, mask and clusters."""
        structure = Structure(self.problem) if self.given_structure is None else self.given_structure
        if isinstance(structure, Withheld):
            return structure  # type: ignore[return-value]
        expect(structure, Structure, "a jaxrec.Structure")
        structure.check_fits(self.problem)
        return structure

    @cached_property
    def weights(self) -> Weights | FreeWeights:
        """How a certificate is split among the clusters."""
        return resolve_weights(self.given_weights, self.problem, self.structure)

    @cached_property
    def excitation(self) -> Matrix | None:
        return excitation_of(self.problem, self.disturbance)

    @cached_property
    def steady_state(self) -> Float[Array, "n m"]:
        """z*, the best steady state of `problem`."""
        # A policy may first ask for it while it is being traced, and the answer must outlast that trace.
        with jax.core.eval_context() if self._is_plain else nullcontext():
            return steady_state(self.problem)

    def proposal(self, gain: Any, steady_state: Array | None = None, **details: Any) -> "Proposal":
        """The policy with this gain that leads to z*, with the limits and estimates that a platform needs.

        Args:
            gain: K, as `AbstractMethod.gain` returns it.
            steady_state: z*, if the method has found it its own way.
            details: other attributes of the `Proposal`.
        """
        if self.problem.dynamics.has_response:
            raise InputError(
                "A gain alone is for linear users. Return a jaxrec.Proposal with your own policy."
            )
        target = self.steady_state if steady_state is None else steady_state
        policy = settling_policy(self.problem, as_gain(self.problem, gain), target)
        return Proposal(policy, steady_state=target, aims_at_optimum=True, **details)


class Proposal(eqx.Module):
    """A method's policy, before `synthesize` has checked it.

    Attributes:
        policy: a `Controller`, an `AbstractPolicy`, or any function from opinions to recommendations.
        certificate: a proof for a `Controller`, which is then checked.
        converged: whether the method's own iteration ended as it should.
        steps: how many steps that took.
        steady_state: where the policy aims, if that is known.
        aims_at_optimum: whether that is the best steady state. `Task.proposal` sets both.
        stable: whether the method has tested stability itself, which saves a test. No proof rests on it.
        solver, history: as in `Design`.
        expected_bound: a checked bound above this shows that the solver had not converged.
        least_bound: no bound below this is reported.

    Example:
        class Squashed(jaxrec.AbstractMethod):
            name = "squashed"

            def propose(self, task):
                return jaxrec.Proposal(lambda opinions: jnp.tanh(task.steady_state - opinions))

        print(jaxrec.synthesize(problem, method=Squashed()))
    """

    policy: Any
    certificate: AbstractCertificate | None = None
    converged: ArrayLike = True
    steps: Array | None = None
    steady_state: Float[Array, "n m"] | None = None
    aims_at_optimum: bool = eqx.field(static=True, default=False)
    stable: bool = eqx.field(static=True, default=False)
    solver: str | None = eqx.field(static=True, default=None)
    history: dict[str, Array] | None = None
    expected_bound: ArrayLike = float("inf")
    least_bound: ArrayLike = 0.0


class AbstractMethod(eqx.Module):
    """A way to design a policy. jaxrec checks the result, and sweeps, compares and saves it.

    A subclass sets `name` and defines `propose`, as jaxrec's own methods do. For an affine policy it may
    define `gain` instead, and jaxrec adds the offset. It may have fields, and may override the rest.

    Attributes:
        name: in tables, plots and folders. It has letters, digits, hyphens and underscores.
        local: whether the gain keeps to the structure's mask, as `verify` then checks.
        traceable: whether it runs under `jit` and `vmap`, as a sweep needs.
        honours_platform: whether it may design for a `Platform`. Its gain must then be for
            `problem.reduced()`, which has the reach; jaxrec adds the limits and the estimates.
        honours_response: whether it designs for people who respond nonlinearly. If not, it is given
            `problem.linear`, and its policy is then judged on the real problem.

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
    honours_response: ClassVar[bool] = False
    # Whether it designs for a disturbance B0.
    takes_disturbance: ClassVar[bool] = False
    # Whether it designs each topic mode as it would design them together.
    splits_into_modes: ClassVar[bool] = False
    # The kind of certificate that it always has, and whether it reports just the bound that this gives.
    certificate_kind: ClassVar[str | None] = None
    reports_certified_bound: ClassVar[bool] = True
    # Whether it trains its policy, which then need not lead to the best steady state.
    is_trained: ClassVar[bool] = False
    # Whether it fits at any size.
    stays_sparse: ClassVar[bool] = False
    if_unconverged: ClassVar[str] = "Allow the solver more steps or a looser tolerance."

    def propose(self, task: Task) -> Proposal:
        """The policy. By default it is that of `gain`, with the proof of `certificate`.

        Args:
            task: what to design for.
        """
        gain = as_gain(task.problem, self.gain(task.problem, task.structure))
        return task.proposal(gain, certificate=self.certificate(task.problem, task.structure, gain))

    def prepare(self, task: Task) -> Any:
        """Any pytree of work on the graph, done on the host, which `propose` finds as `task.prepared`.

        A sweep over graphs compiles `propose` once for all whose prepared arrays have the same shapes,
        unless it reads `task.structure` too.

        Args:
            task: what to design for.
        """
        return None

    def gain(self, problem: Problem, structure: Structure) -> Any:
        """K, states × states, as an array or a SciPy sparse matrix, for the input s = −K z − k.

        Args:
            problem: `problem.reduced()` has the plant.
            structure: `structure.agent_mask` has the pairs of agents that a local gain may tie.
        """
        raise InputError(f"{type(self).__name__} designs nothing. Define its method gain, or propose.")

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
        if self.stays_sparse or states <= thresholds.EXACT_STATES:
            return "fits"
        return "slow" if dense_bytes(states) <= memory_limit() else "too large"

    def model_of(self, problem: Problem) -> Problem:
        # What it designs for.
        return problem if self.honours_response else problem.linear

    def known_cost(self, problem: Problem, gain: Matrix) -> Array | None:
        # tr S for this method's gain, if that needs no Lyapunov equation.
        return None
