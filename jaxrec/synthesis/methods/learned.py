"""`trained` and `robust`: policies that start as `sparse-riccati`, and are trained through the simulation."""

from typing import Any

from jaxrec._tracing import with_fields
from jaxrec._warnings import collected, warn
from jaxrec.errors import InputError
from jaxrec.model.controller import Controller
from jaxrec.policies.aimed_policy import NudgePolicy
from jaxrec.synthesis.methods.base import AbstractMethod, Proposal, Task
from jaxrec.synthesis.methods.sparse_riccati import SparseRiccati


class AbstractLearned(AbstractMethod):
    stays_sparse = True
    is_trained = True
    traceable = False
    honours_platform = True
    honours_response = True
    if_unconverged = "Call jaxrec.train to allow more steps."

    def _trained(self, task: Task, start: Any, objective: str) -> Proposal:
        from jaxrec.training.train import train

        setting: dict[str, Any] = {"draws": task.draws, "ranges": task.ranges, "horizon": task.horizon}
        with collected() as caveats:
            found = train(
                task.problem, start, objective=objective, structure=task.structure, progress=False, **setting
            )
        for caveat in caveats:
            if not caveat.startswith("Training stopped"):  # the status says that
                warn(f"{self.name}: {caveat}", 5)
        return Proposal(found.policy, converged=found.converged)


class Trained(AbstractLearned):
    name = "trained"

    def propose(self, task: Task) -> Proposal:
        return self._trained(task, None, "total")


class Robust(AbstractLearned):
    name = "robust"

    def propose(self, task: Task) -> Proposal:
        if not (task.draws or task.ranges):
            raise InputError(
                "robust needs the models for which to design. Give the scenario an [uncertainty] section, "
                "or give synthesize ranges or draws."
            )
        first = SparseRiccati()
        with collected():
            start = first.propose(with_fields(task, prepared=first.prepare(task))).policy
        if isinstance(start, NudgePolicy) and task.problem.platform is None:
            # Without its radius, it is affine.
            start = Controller(start.feedback, start.offset, start.cross, start.roster, start.topic_names)
        return self._trained(task, start, "long-run")
