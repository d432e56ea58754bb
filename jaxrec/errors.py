"""Everything that jaxrec raises or warns of. Each message names the cause and the remedy."""

import copy
from collections.abc import Mapping
from typing import Self


class JaxrecError(Exception):
    """The base of jaxrec's exceptions."""


class InputError(JaxrecError, ValueError):
    """An argument, file or scenario key cannot be used as given. Commands exit with 2.

    Attributes:
        args: one sentence or more for each fault.
        argument: the name of the argument at fault, if the sentences continue from it.
        source: the scenario in which the faults stand, if any.
    """

    def __init__(self, *faults: str, argument: str = "", source: str = "") -> None:
        super().__init__(*faults)
        self.argument, self.source = argument, source

    def __str__(self) -> str:
        opening = f"{self.source}: " * bool(self.source) + f"{self.argument} " * bool(self.argument)
        return "\n".join(f"{opening}{fault}" for fault in self.args)

    def restated(self, names: Mapping[str, str], source: str = "") -> Self:
        """The same error, for a user who knows the arguments by other names, as in a scenario.

        Args:
            names: the user's name for each argument.
            source: the scenario to name before each fault.
        """
        restated = copy.copy(self)
        restated.argument, restated.source = names.get(self.argument, self.argument), source
        return restated


class AssumptionError(InputError):
    """The numbers break an assumption that the method rests on."""


class TooLargeError(InputError):
    """The request exceeds the memory at hand, or a stated limit."""


class ConvergenceError(JaxrecError, RuntimeError):
    """A computation ended without a result that can be trusted."""


class JaxrecWarning(UserWarning):
    """A result stands, with a caveat that its user should know."""
