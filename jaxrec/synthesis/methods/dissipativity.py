"""`dissipativity`: the paper's design, with Y eliminated. Its gain is block diagonal."""

from jaxrec.model.modes import is_separable
from jaxrec.model.problem import Problem
from jaxrec.structure.structure import Structure
from jaxrec.synthesis.inequalities.dissipativity import DissipativityInequality
from jaxrec.synthesis.inequalities.free_split import as_edges
from jaxrec.synthesis.methods.lmi import AbstractLmiMethod


class Dissipativity(AbstractLmiMethod):
    name = "dissipativity"
    stays_sparse = True
    inequality = DissipativityInequality
    certificate_kind = inequality.certificate.kind

    def free_cover(self, problem: Problem, structure: Structure) -> Structure:
        """With one state a block, −F has no positive entry off its diagonal. Such a matrix is positive
        definite only if some scaling makes it diagonally dominant, and then it splits over edges."""
        if (problem.topics == 1 or is_separable(problem)) and len(structure.blocks) == problem.network.size:
            return as_edges(structure)
        return super().free_cover(problem, structure)
