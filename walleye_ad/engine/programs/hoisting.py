"""A function of two arguments, split so that all that depends on the first alone is worked out only once."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core


class Hoisted:
    """It is made inside a program, from arguments of the right shapes."""

    def __init__(self, function: Callable[[Any, Any], Any], first: Any, second: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(first, second)
        self._jaxpr, self._consts, self._results = closed.jaxpr, closed.consts, jax.tree.structure(shapes)
        count = len(jax.tree.leaves(first))
        self._first, self._second = self._jaxpr.invars[:count], self._jaxpr.invars[count:]
        later, self._early, self._late = set(self._second), list[Any](), list[Any]()
        for equation in self._jaxpr.eqns:
            late = any(each in later for each in equation.invars if isinstance(each, core.Var))
            (self._late if late else self._early).append(equation)
            later.update(equation.outvars if late else ())
        made = {each for equation in self._early for each in equation.outvars}
        used = [*(each for equation in self._late for each in equation.invars), *self._jaxpr.outvars]
        self._kept = list(dict.fromkeys(each for each in used if isinstance(each, core.Var) and each in made))

    def _run(self, equations: list, inputs: list, outputs: list, *values: Any) -> list:
        part = self._jaxpr.replace(
            invars=inputs, outvars=outputs, eqns=equations, debug_info=self._jaxpr.debug_info.with_unknown_names()
        )
        return core.jaxpr_as_fun(core.ClosedJaxpr(part, self._consts))(*jax.tree.leaves(values))

    def early(self, first: Any) -> list:
        return self._run(self._early, self._first, self._kept, first)

    def late(self, first: Any, early: list, second: Any) -> Any:
        found = self._run(
            self._late, [*self._first, *self._kept, *self._second], self._jaxpr.outvars, first, early, second
        )
        return jax.tree.unflatten(self._results, found)
