"""`wa.Model`: its arguments, as a user gives them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import pandas as pd

from ...design.definition import Arguments
from ...errors import InputError, refuse_unknown
from ...parameters.parts import part_names
from ...parameters.rules import RulesLike
from ..base import AbstractModel
from .definition import FunctionDefinition, as_array
from .quantities import Parameter


class Model(AbstractModel[FunctionDefinition]):
    """Your own likelihood, in place of an ADMB template.

    Args:
        function: `function(parameters, data)`, written with `jax.numpy`; both arguments are dicts. It returns
            minus the log-likelihood, or a dict in which each item is one of: a term of minus the
            log-likelihood; a distribution from `wa.likelihood`, under the name of the data that follow it,
            which also gives residuals and simulation; a distribution under a parameter's name, as for random effects;
            a `wa.Rows`; or a `wa.Derived`.
        parameters: For each name a `wa.Parameter`, or just the rules for one unbounded number. The parts of
            random effects and curves, such as `u_sd` for `u`, take just rules, and the function is not given them.
        data: Arrays of numbers by name, or a DataFrame. NaN is "not observed".
        dimensions: The labels of each dimension, as in `{"year": range(1990, 2010)}`.
        data_dims: The dimensions of data that have a distribution, to label their residuals.
        integrate: Parameters to integrate out by the Laplace approximation, whose density the function gives.
        reml: The parameters to integrate out for restricted maximum likelihood: usually all but the variances.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
    """

    def __init__(
        self,
        function: Callable[[dict[str, Any], dict[str, Any]], Any],
        parameters: Mapping[str, Parameter | RulesLike],
        data: Mapping[str, Any] | pd.DataFrame | None = None,
        *,
        dimensions: Mapping[str, Sequence] | None = None,
        data_dims: Mapping[str, str | Sequence[str]] | None = None,
        integrate: Sequence[str] | None = None,
        reml: Sequence[str] | None = None,
        title: str | None = None,
        simulated: bool = False,
    ) -> None:
        arguments = function, parameters, data, dimensions, data_dims, integrate, reml, title, simulated
        super().__init__(FunctionDefinition(*arguments))

    @property
    def data(self) -> dict[str, Any]:
        """A copy of the data."""
        return {name: as_array(name, value) for name, value in self.definition.data.items()}

    @property
    def _arguments(self) -> Arguments:
        return {**self.definition.arguments, "title": self.title, "simulated": self.simulated}

    def __reduce__(self) -> tuple:
        return partial(type(self), **self._arguments), ()

    def replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed. A parameter's name changes its rules."""
        arguments = self._arguments
        parameters = arguments["parameters"]
        refuse_unknown(
            changes, [*parameters, *arguments, *(name for name in part_names(parameters) if name in changes)], "key"
        )
        for name, value in changes.items():
            if name in self.definition.parameters:
                parameters[name] = value if isinstance(value, Parameter) else replace(parameters[name], rules=value)
            elif name in arguments:
                arguments[name] = value
            else:
                parameters[name] = value
        for name in [
            name for name in parameters if name not in self.definition.parameters and parameters[name] is None
        ]:
            del parameters[name]
        changed = type(self)(**arguments)
        for name in (
            changed.definition.parameters.keys() - self.definition.parameters.keys()
            if "parameters" not in changes
            else ()
        ):
            raise InputError(f"{name} is given, but no rule has a random or curve with that part. None removes it.")
        return changed
