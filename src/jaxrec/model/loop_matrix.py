"""The matrix of the dynamics under an affine policy."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.problem import Problem


class LoopMatrix(eqx.Module):
    """A − K = A_uz − I − R⁻¹N − K, kept in its sparse parts.

    With a controller's own R⁻¹N, it holds also for one that was designed for another problem.
    """

    dynamics: Dynamics
    gain: Matrix
    cross: TiledMatrix

    @classmethod
    def of(cls, problem: Problem, controller: Controller) -> "LoopMatrix":
        return cls(problem.dynamics, controller.feedback, controller.cross)

    def __matmul__(self, z: Float[Array, "n m"]) -> Float[Array, "n m"]:
        return self.dynamics.drift(z) - z - self.cross @ z - self.gain @ z

    def diagonal(self) -> Float[Array, "n m"]:
        return self.dynamics.drift_diagonal() - 1 - self.cross.diagonal() - self.gain.diagonal()

    def dense(self) -> Float[Array, "nm nm"]:
        plant = self.dynamics.drift_matrix().dense()
        return plant - jnp.eye(len(plant)) - (self.cross.dense() + self.gain.dense())
