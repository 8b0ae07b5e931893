"""A user's function as it ran once, with a digest of all that it computes.

JAX's own printout of a trace will not do as a key: it leaves out the constants of inner functions, and the rules of
custom derivatives. This file and barriers.py are the only ones that read traces.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, primitives

from .keys import digest

_HIGHEST_ORDER = 4  # of any derivative that a fit takes


@cache
def _own_primitives() -> frozenset[Any]:
    """Those of JAX, whose meaning its version fixes."""
    found = (each for module in (primitives, jax.lax, jax.lax.linalg) for each in vars(module).values())
    return frozenset(each for each in found if isinstance(each, Primitive))


def _derivative(equation: Any) -> ClosedJaxpr:
    """The trace of an operation's custom rule."""
    shapes = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars]
    real = [number for number, each in enumerate(shapes) if jnp.issubdtype(each.dtype, jnp.inexact)]

    def differentiated(*inputs: Any) -> Any:
        def apply(*moved: Any) -> Any:
            given = dict(enumerate(inputs)) | dict(zip(real, moved, strict=True))
            return equation.primitive.bind(*given.values(), **equation.primitive.get_bind_params(equation.params))

        moved = tuple(inputs[number] for number in real)
        if "jvp" in equation.primitive.name:
            return jax.jvp(apply, moved, moved)
        values, pull_back = jax.vjp(apply, *moved)
        return values, pull_back(values)

    return jax.make_jaxpr(differentiated)(*shapes)


class _Reader:
    """Puts a trace into words. `opaque` is set if it meets anything that words cannot pin down."""

    def __init__(self) -> None:
        self.opaque = False

    def words(self, part: Any, order: int = 0) -> Any:
        if isinstance(part, Jaxpr):
            return self.jaxpr_words(part, order), self.words(getattr(part, "consts", ()))
        if isinstance(part, ClosedJaxpr):
            return self.jaxpr_words(part.jaxpr, order), self.words(part.consts)
        if isinstance(part, tuple | list):
            return [self.words(each, order) for each in part]
        if hasattr(part, "__array__") and not isinstance(part, type):
            is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(part) if is_key else part)
            return str(part.dtype), array.shape, hashlib.sha256(array.tobytes()).digest()
        text, home = repr(part), type(part).__module__.partition(".")[0]
        if callable(part) or " at 0x" in text or home not in ("builtins", "numpy", "jax", "jaxlib"):
            self.opaque = True
            return type(part).__name__
        return text

    def jaxpr_words(self, jaxpr: Jaxpr, order: int) -> str:
        numbers: dict[Any, int] = {}

        def named(variables: Any) -> list[Any]:
            return [
                (
                    self.words(each.val) if isinstance(each, Literal) else numbers.setdefault(each, len(numbers)),
                    each.aval,
                )
                for each in variables
            ]

        inputs = named([*jaxpr.constvars, *jaxpr.invars])
        steps = [(named(each.invars), self._operation(each, order), named(each.outvars)) for each in jaxpr.eqns]
        return digest(inputs, steps, named(jaxpr.outvars))

    def _operation(self, equation: Any, order: int) -> Any:
        name, settings = equation.primitive.name, dict(equation.params)
        self.opaque |= equation.primitive not in _own_primitives() or bool(equation.effects)
        if name == "jit":  # as in most of jax.numpy. Its other settings only say where arrays are to lie.
            settings = {"jaxpr": settings["jaxpr"]}
        if name.startswith(("custom_jvp", "custom_vjp")):
            self.opaque |= bool(settings.get("symbolic_zeros"))  # its rule may then differ with what is moved
            settings = {key: each for key, each in settings.items() if isinstance(each, Jaxpr | ClosedJaxpr | int)}
            try:
                settings["rule"] = self.words(_derivative(equation), order + 1) if order < _HIGHEST_ORDER else None
            except Exception:  # a fit that needs this derivative will say why there is none
                self.opaque = True
        return name, [(key, self.words(each, order)) for key, each in sorted(settings.items())]


def _plain_checkpoints(part: Any) -> Any:
    """A trace whose `jax.checkpoint`s make no barriers of their own, which in a small loop would crash the compiler."""
    if isinstance(part, Jaxpr):  # first, as later versions of JAX have one class for both
        equations = [
            each.replace(
                params={k: False if k == "prevent_cse" else _plain_checkpoints(v) for k, v in each.params.items()}
            )
            for each in part.eqns
        ]
        return part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=_plain_checkpoints(part.jaxpr))
    return tuple(map(_plain_checkpoints, part)) if type(part) is tuple else part  # such as the branches of a cond


@dataclass(frozen=True)
class Trace:
    """Traces that compute the same thing are equal. The arrays that a function closes over are its data."""

    computation: str
    results: Any  # their structure
    function: Callable | None  # if `computation` does not tell all, as when it calls back to Python
    jaxpr: Any = field(compare=False)

    @classmethod
    def of(cls, function: Callable, closed: ClosedJaxpr, results: Any, *related: ClosedJaxpr) -> "Trace":
        """`related` are traces of any more of the user's code that programs will hold."""
        reader = _Reader()
        computation = digest(reader.jaxpr_words(closed.jaxpr, 0), reader.words(related))
        return cls(computation, results, function if reader.opaque else None, _plain_checkpoints(closed.jaxpr))

    def replay(self, captured: list[Any], *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, leaves)
