"""People who resist, in dense NumPy from the equations of the manual."""

import numpy as np
import scipy.integrate

import jaxrec
from tests.policies.references import joint_weight, karate
from tests.support import printed

FACTORS = {
    "bounded-confidence": lambda q: np.exp(-q / 2),
    "backfire": lambda q: (1 - q) / (1 + q) ** 1.5,
    "saturating": lambda q: (1 + q) ** -0.5,
}
KINDS = jaxrec.BoundedConfidence, jaxrec.Backfire, jaxrec.Saturating
CHEAP = {"engagement": 0.2, "polarization": 2.0, "effort": 0.1, "mismatch": 0.1}


def club(response=None, cheap=False, **others):
    return karate().replace(response=response, **(CHEAP if cheap else {}), **others)


def pull(response, distance):
    if response is None:
        return distance
    width = np.reshape(np.asarray(response.width), (-1,) + (1,) * (distance.ndim - 1))
    return FACTORS[response.name]((distance**2).sum(-1, keepdims=True) / width**2) * distance


class Model:
    def __init__(self, problem):
        self.problem, self.linear, self.shape = problem, printed(problem), problem.initial.shape
        self.weight, self.graph = joint_weight(self.linear), problem.network.to_scipy().toarray()
        self.uncontrolled = self.linear.z_eq
        if problem.dynamics.peers is not None:
            self.uncontrolled = self.follow(lambda z: z, problem.dynamics.beliefs, 200)[0].ravel()

    def rate(self, z, w):
        dynamics = self.problem.dynamics
        gaps = np.sign(self.graph)[:, :, None] * z - z[:, None]
        heard = np.sum(np.abs(self.graph)[:, :, None] * pull(dynamics.peers, gaps), 1)
        held = np.asarray(dynamics.anchoring)[:, None] * (np.asarray(dynamics.beliefs) - z)
        topics = z @ np.asarray(dynamics.coupling).T - z
        return heard + held + topics + np.asarray(dynamics.responsiveness) * pull(dynamics.response, w - z)

    def cost(self, z, w):
        both, deviation = np.append(z, w), self.linear.W["deviation"] @ self.uncontrolled
        return both @ self.weight @ both + deviation @ (self.uncontrolled - 2 * z.ravel())

    def follow(self, policy, start, horizon):
        """The opinions at the end, and the total cost."""

        def rates(_, state):
            z = state[:-1].reshape(self.shape)
            w = np.asarray(policy(z))
            return np.append(self.rate(z, w), self.cost(z, w))

        end = scipy.integrate.solve_ivp(rates, (0, horizon), np.append(start, 0), rtol=1e-8, atol=1e-10).y[
            :, -1
        ]
        return end[:-1].reshape(self.shape), end[-1]

    def settled_cost(self, policy, start):
        z = self.follow(policy, start, 400)[0]
        return self.cost(z, np.asarray(policy(z)))

    def cyclic_cost(self, policies, dwell, cycles):
        """The mean over the last cycle of policies that take turns, once the path repeats itself."""
        z, step = self.uncontrolled.reshape(self.shape), dwell / (steps := int(np.ceil(dwell / 0.05)))
        for _ in range(cycles):
            total = 0
            for policy in policies:
                for _ in range(steps):
                    middle = z + step / 2 * self.rate(z, policy(z))
                    z = z + step * self.rate(middle, policy(middle))
                    total += self.cost(middle, policy(middle))
        return total / (steps * len(policies))
