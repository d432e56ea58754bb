"""`h2`: the paper's H2 design with its true objective. Its gain may use the whole mask."""

from jaxrec import thresholds
from jaxrec.synthesis.inequalities.h2 import H2Inequality
from jaxrec.synthesis.methods.base import Pace
from jaxrec.synthesis.methods.lmi import AbstractLmiMethod


class H2(AbstractLmiMethod):
    name = "h2"
    inequality = H2Inequality
    certificate_kind = inequality.certificate.kind
    takes_disturbance = True

    def pace(self, states: int) -> Pace:
        return "fits" if states <= thresholds.EXACT_STATES else "slow"
