"""`dissipativity-paper`: the SDP as printed, whose gain is whichever optimum the solver happens to find."""

from jaxrec.synthesis.inequalities.dissipativity import DissipativityInequality
from jaxrec.synthesis.methods.paper_sdp import AbstractPaperMethod


class DissipativityPaper(AbstractPaperMethod):
    name = "dissipativity-paper"
    inequality = DissipativityInequality
    certificate_kind = inequality.certificate.kind
