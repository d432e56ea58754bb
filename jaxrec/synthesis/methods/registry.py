"""The methods by name. To add one, write its file and list it here."""

import re
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

from jaxrec.errors import InputError
from jaxrec.model.problem import Problem
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.methods.dissipativity import Dissipativity
from jaxrec.synthesis.methods.feedforward import Feedforward
from jaxrec.synthesis.methods.h2 import H2
from jaxrec.synthesis.methods.learned import Robust, Trained
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.methods.paper_sdp import DissipativityPaper, H2Paper
from jaxrec.synthesis.methods.polished import Polished
from jaxrec.synthesis.methods.riccati import Riccati
from jaxrec.synthesis.methods.sparse_riccati import SparseRiccati
from jaxrec.synthesis.methods.truncated import Truncated

_NEAR_THE_OPTIMUM, _CERTIFIED = (Riccati, SparseRiccati), (Dissipativity, H2, DissipativityPaper, H2Paper)
_OTHERS = Feedforward, Truncated, Polished, Myopic, Trained, Robust
METHODS: dict[str, AbstractMethod] = {
    kind.name: kind() for kind in (*_NEAR_THE_OPTIMUM, *_CERTIFIED, *_OTHERS)
}
Method = AbstractMethod | str
# A method's name is also its folder's, beside these.
_OTHER_FOLDERS = ("inputs", "uncontrolled")


def resolve_method(method: Any) -> AbstractMethod:
    """The method of this name, or the given object, checked."""
    if isinstance(method, type) and issubclass(method, AbstractMethod):
        raise InputError(f"{method.__name__} is a class. Pass an instance of it: {method.__name__}().")
    if not isinstance(method, AbstractMethod):
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(
                f"There is no method {method!r}. Choose among {', '.join(METHODS)}, "
                "or pass your own jaxrec.AbstractMethod, or a policy as jaxrec.Given(policy, name=...)."
            )
        return METHODS[method]
    if not hasattr(method, "name"):
        raise InputError(f'{type(method).__name__} needs a name. Add a line such as: name = "halved"')
    if not is_method_name(method.name) or METHODS.get(method.name.lower(), method) is not method:
        raise InputError(
            f"{type(method).__name__} cannot be called {method.name!r}. Give it a name of letters, digits, "
            f"hyphens and underscores, other than {', '.join([*METHODS, *_OTHER_FOLDERS])}."
        )
    return method


def resolve_methods(methods: Sequence[Method] | Method) -> dict[str, AbstractMethod]:
    """Each method once, by its name."""
    resolved: dict[str, AbstractMethod] = {}
    for method in map(resolve_method, [methods] if isinstance(methods, Method | type) else methods):
        # Some file systems ignore case.
        if resolved.setdefault(method.name.lower(), method) is not method:
            raise InputError(f"Two methods are called {method.name!r}. Give each its own name.")
    if not resolved:
        raise InputError(f"Name at least one method, such as {' or '.join(list(METHODS)[:2])}.")
    return {method.name: method for method in resolved.values()}


def is_built_in(method: AbstractMethod) -> bool:
    """Whether its code is ours, and so cannot have changed since it last ran."""
    return METHODS.get(method.name) is method


def is_method_name(name: Any) -> bool:
    plain = isinstance(name, str) and re.fullmatch(r"\w[\w-]{0,99}", name)
    return bool(plain) and name.lower() not in _OTHER_FOLDERS


def names_of(wanted: Any) -> list[str]:
    """The names of the methods for which `wanted(method)` holds."""
    return [name for name, method in METHODS.items() if wanted(method)]


def check_honoured(problem: Problem, methods: Iterable[AbstractMethod]) -> None:
    """No method may ignore a platform."""
    refused = [method.name for method in methods if not method.honours_platform]
    if refused and problem.platform is not None:
        raise InputError(
            f"{', '.join(refused)} cannot honour a platform. In design.methods or --methods, choose among "
            f"{', '.join(names_of(attrgetter('honours_platform')))}; or leave the platform out."
        )
