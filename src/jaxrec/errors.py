"""Everything that jaxrec raises or warns of. Each message names the cause and the remedy."""


class JaxrecError(Exception):
    """The base of jaxrec's exceptions."""


class InputError(JaxrecError, ValueError):
    """An argument, file or scenario key cannot be used as given."""


class AssumptionError(InputError):
    """The numbers break an assumption that the method rests on."""


class TooLargeError(InputError):
    """The request exceeds the memory at hand, or a stated limit."""


class ConvergenceError(JaxrecError, RuntimeError):
    """A computation ended without a result that can be trusted."""


class JaxrecWarning(UserWarning):
    """A result stands, with a caveat that its user should know."""
