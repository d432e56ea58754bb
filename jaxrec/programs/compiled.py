"""`jit` for functions of a graph: one program serves all graphs whose padded sizes agree."""

import os
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax

from jaxrec import _compiler, thresholds
from jaxrec._tracing import is_concrete, is_staged
from jaxrec.programs import room
from jaxrec.programs.frozen import Frozen, Withheld, is_frozen
from jaxrec.programs.pattern import Pattern

P = ParamSpec("P")
T = TypeVar("T")


class _Slot(NamedTuple):
    """Stands for a dynamic leaf by its number; or, in a result, for a leaf of the arguments."""

    number: int
    of_arguments: bool = False


class Skeleton(NamedTuple):
    """The static part of a pytree. Each leaf comes with its type, since 1 == 1.0 == True."""

    tree: Any
    leaves: tuple[tuple[type, Any], ...]


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`, with three differences that need `jax.jit` itself.

    Agents' ids and other labels are `Withheld`. An argument that is also a result comes back as it is, and is
    not copied. And these programs can be dropped without emptying anyone else's caches.
    """

    @wraps(function)
    def flat(skeleton: Skeleton, settings: tuple, dynamic: list) -> tuple[Any, list]:
        room.note_program()
        given = _filled(skeleton, dynamic)
        arguments, options = jax.tree.unflatten(skeleton.tree, given)
        result, computed = take_apart(function(*arguments, **options), given)
        return _Result(result), computed

    del flat.__wrapped__  # or JAX would look for the static arguments in the signature of `function`

    @cache
    def jitted(small: bool | None) -> Any:
        options = None if small is None else compiler_options(small)
        program: Any = jax.jit(flat, static_argnums=(0, 1), compiler_options=options)
        room.on_release(program.clear_cache)
        return program

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        given, structure = jax.tree.flatten((arguments, options), is_leaf=is_frozen)
        skeleton, dynamic = _split(given, structure, ())
        if staged := is_staged():
            dynamic = [leaf.as_data() if isinstance(leaf, Pattern) else leaf for leaf in dynamic]
        else:
            room.make_room()
        # XLA takes options only for a whole program.
        arrays = jax.tree.leaves(dynamic)
        small = _compiler.running_once and all(
            array.size <= thresholds.SMALL_PROGRAM_ENTRIES for array in arrays
        )
        whole = not staged and is_concrete(arrays)
        result, computed = jitted(small if whole else None)(skeleton, _thresholds(), dynamic)
        return put_together(result.skeleton, computed, given)

    return call


@jax.tree_util.register_static
class _Result:
    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton = skeleton


def take_apart(tree: Any, arguments: Sequence[Any] = ()) -> tuple[Skeleton, list[Any]]:
    """What keys a program, and its inputs or outputs: the arrays, and each pattern once.

    Args:
        arguments: for a result, the leaves that it was computed from.
    """
    return _split(*jax.tree.flatten(tree, is_leaf=is_frozen), arguments)


def _split(leaves: list[Any], structure: Any, arguments: Sequence[Any]) -> tuple[Skeleton, list[Any]]:
    passed_through = {id(leaf): _Slot(number, True) for number, leaf in enumerate(arguments)}
    dynamic: list[Any] = []
    patterns: list[tuple[Pattern, _Slot]] = []

    def static_part(leaf: Any) -> Any:
        if id(leaf) in passed_through and (is_frozen(leaf) or eqx.is_array(leaf)):
            return passed_through[id(leaf)]
        if isinstance(leaf, Pattern):
            for pattern, slot in patterns:
                if pattern.is_known_to_be(leaf):
                    return slot
            patterns.append((leaf, _Slot(len(dynamic))))
        elif isinstance(leaf, Frozen) and not arguments:
            return Withheld(leaf, (type(leaf).__name__, leaf.outline))
        elif not eqx.is_array(leaf):
            return leaf
        dynamic.append(leaf)
        return _Slot(len(dynamic) - 1)

    return Skeleton(structure, tuple((type(part), part) for part in map(static_part, leaves))), dynamic


def put_together(skeleton: Skeleton, dynamic: Sequence[Any], arguments: Sequence[Any] = ()) -> Any:
    """The inverse of `take_apart`."""
    return jax.tree.unflatten(skeleton.tree, _filled(skeleton, dynamic, arguments))


def _filled(skeleton: Skeleton, dynamic: Sequence[Any], arguments: Sequence[Any] = ()) -> list[Any]:
    return [
        (arguments if part.of_arguments else dynamic)[part.number] if kind is _Slot else part
        for kind, part in skeleton.leaves
    ]


def compiler_options(small: bool) -> dict[str, Any]:
    """Ours, but for those that the user has set."""
    if jax.default_backend() != "cpu":
        return {}
    # More pieces than cores only add their overhead.
    options = _compiler.quick_options() | {
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8)
    }
    if small:
        # On small arrays, more optimization takes seconds to compile and saves milliseconds in a run.
        options["xla_backend_optimization_level"] = 1
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _thresholds() -> tuple:
    """They choose among algorithms while a program is traced, so they are part of its key."""
    return tuple(value for name, value in vars(thresholds).items() if name.isupper())
