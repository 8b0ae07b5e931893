"""A user's own model: parameters, data and a plain JAX function."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..engine.problem import AbstractKernel, Prediction, Problem
from ..engine.programs.traces import Trace
from ..errors import InputError, refuse_unknown
from ..inference.design import Design, Source
from ..inference.fit import Scale, as_link
from ..inference.model import AbstractModel, Rules, some
from ..labels import Dimension, Layout, as_label
from ..likelihood import AbstractDistribution
from ..likelihood.base import Weighted
from ..parameters.parts import part_names
from ..parameters.resolve import Quantity, covered_cells, resolve
from ..parameters.rules import FORMS, Estimate, RulesLike, as_rules
from ..parameters.space import Guess, build_space


def _names(dims: str | Sequence[str]) -> tuple[str, ...]:
    return (dims,) if isinstance(dims, str) else tuple(dims)


@dataclass(frozen=True, eq=False)
class Parameter:
    """An array that a `wa.Model`'s function is given, on its natural scale.

    Args:
        rules: What is known and what is estimated. By default every cell has its own parameter.
        dims: The names of its axes, from the model's `dimensions`. With none it is one number.
        scale: "log" for a positive quantity, "logit" for a probability, or "identity".
        start: Starting values that broadcast to its shape; by default 0 on the scale of estimation.
    """

    rules: RulesLike = None
    dims: str | Sequence[str] = ()
    scale: Scale = "identity"
    start: Any = None


class Derived(eqx.Module):
    """A result of a `wa.Model`'s function that gets a table with delta-method errors.

    `dims` names its axes, and its limits are formed on `scale`.
    """

    value: Any
    dims: tuple[str, ...] = eqx.field(static=True, default=(), converter=_names)
    scale: Scale = eqx.field(static=True, default="identity")


class _Kernel(AbstractKernel):
    """Replays a trace. What the function read from its surroundings is data, frozen when the model was made."""

    trace: Trace = eqx.field(static=True)
    captured: list[Array]
    inputs: dict[str, Array]

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        outputs = self.trace.replay(self.captured, values, self.inputs | observed)
        return Prediction(
            {name: each for name, each in outputs.items() if isinstance(each, AbstractDistribution)},
            {name: jnp.asarray(each.value, float) for name, each in outputs.items() if isinstance(each, Derived)},
            {name: each for name, each in outputs.items() if not isinstance(each, AbstractDistribution | Derived)},
        )


def _is_ours(family: AbstractDistribution) -> bool:
    return type(family).__module__.startswith("walleye_ad.") and not isinstance(family, Weighted)


def _as_array(name: str, value: Any) -> Any:
    """A private copy of one item of data. Text, and whole numbers such as sizes, stay as they are."""
    if isinstance(value, str | int):
        return value
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"data {name!r} must hold numbers. Turn labels into codes first, as pandas.factorize does.")
    return array.astype(float) if array.dtype.kind == "f" else array


class Model(AbstractModel):
    """Your own likelihood, in place of an ADMB template.

    Args:
        function: `function(parameters, data)`, written with `jax.numpy`; both arguments are dicts. It returns
            minus the log-likelihood, or a dict in which each item is one of: a term of minus the
            log-likelihood; a distribution from `wa.likelihood`, under the name of the data that follow it,
            which also gives residuals and simulation; or a `wa.Derived`.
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
        self._function, self.simulated = function, simulated
        self.title = title or getattr(function, "__name__", "model").strip("<>")
        given = {name: p if isinstance(p, Parameter) else Parameter(p) for name, p in parameters.items()}
        self._rules = {name: as_rules(each.rules, name) for name, each in given.items()}
        forms = [
            (name, r._form) for name, rules in self._rules.items() for r in rules if isinstance(r, Estimate) and r._form
        ]
        parts = {f"{name}_{part}" for name, form in forms for part in FORMS[form]}
        for name in parts & {name for name, p in parameters.items() if isinstance(p, Parameter)}:
            raise InputError(f"{name} is part of a random effect or curve, so give it rules, not a wa.Parameter.")
        self._parameters = {name: each for name, each in given.items() if name not in parts}
        if reml is True:
            raise InputError("only you know which parameters are variances, so reml must list the others.")
        self._settings = {"integrate": integrate, "reml": reml}
        self._data = {str(name): _as_array(str(name), value) for name, value in ({} if data is None else data).items()}
        self._dimensions = {
            name: Dimension(name, tuple(map(as_label, levels))) for name, levels in (dimensions or {}).items()
        }
        for name, dimension in self._dimensions.items():
            if not dimension.levels or len(set(dimension.levels)) < len(dimension):
                raise InputError(f"dimension {name!r} must be a list of different labels.")
        self._data_dims = {name: _names(dims) for name, dims in (data_dims or {}).items()}
        refuse_unknown(self._data_dims, self._data, "data", "data_dims")
        self._trace()
        self._build()

    @property
    def data(self) -> dict[str, Any]:
        """A copy of the data."""
        return {name: _as_array(name, value) for name, value in self._data.items()}

    def _arguments(self) -> dict[str, Any]:
        return {
            "function": self._function,
            "parameters": {name: replace(each, rules=self._rules[name]) for name, each in self._parameters.items()}
            | {name: rules for name, rules in self._rules.items() if name not in self._parameters},
            "data": self._data,
            "dimensions": {name: each.levels for name, each in self._dimensions.items()},
            "data_dims": self._data_dims,
            "title": self.title,
            "simulated": self.simulated,
            **self._settings,
        }

    def __reduce__(self) -> tuple:
        return partial(type(self), **self._arguments()), ()

    def replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed. A parameter's name changes its rules."""
        arguments = self._arguments()
        parameters = arguments["parameters"]
        refuse_unknown(
            changes, [*parameters, *arguments, *(name for name in part_names(parameters) if name in changes)], "key"
        )
        for name, value in changes.items():
            if name in self._parameters:
                parameters[name] = value if isinstance(value, Parameter) else replace(parameters[name], rules=value)
            elif name in arguments:
                arguments[name] = value
            else:
                parameters[name] = value
        for name in [name for name in parameters if name not in self._parameters and parameters[name] is None]:
            del parameters[name]
        changed = type(self)(**arguments)
        for name in changed._parameters.keys() - self._parameters.keys() if "parameters" not in changes else ():
            raise InputError(f"{name} is given, but no rule has a random or curve with that part. None removes it.")
        return changed

    def _layout(self, name: str, dims: Sequence[str], shape: tuple[int, ...] | None = None) -> Layout:
        """The labels of an array. Axes with no names are numbered from 0."""
        refuse_unknown(dims, self._dimensions, "dimension", name)
        if shape and not dims:
            names = ["row", "column"] if len(shape) <= 2 else [f"axis_{i}" for i in range(len(shape))]
            return Layout.of(*(Dimension(axis, tuple(range(n))) for axis, n in zip(names, shape, strict=False)))
        layout = Layout.of(*(self._dimensions[dim] for dim in dims))
        if len(set(dims)) < len(dims):
            raise InputError(f"{name}: each of its dims needs a name of its own, such as 'region' and 'to_region'.")
        if shape is not None and layout.shape != shape:
            raise InputError(f"{name}: its shape is {shape}, but its dims {list(dims)} give {layout.shape}.")
        return layout

    def _trace(self) -> None:
        arrays = {name: value for name, value in self._data.items() if isinstance(value, np.ndarray)}
        values = {name: np.zeros(self._layout(name, _names(p.dims)).shape) for name, p in self._parameters.items()}

        def run(values: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
            result = self._function(values, self._data | arrays)
            return dict(result) if isinstance(result, Mapping) else {"objective": result}

        closed, outputs = jax.make_jaxpr(run, return_shape=True)(values, arrays)
        # Observations are real numbers, whole or not, so that NaN can mark a gap.
        whole = [k for k, v in arrays.items() if isinstance(outputs.get(k), AbstractDistribution) and v.dtype != float]
        if whole:
            self._data |= {name: arrays[name].astype(float) for name in whole}
            return self._trace()
        text = str(closed.jaxpr)
        if "optimization_barrier" in text:
            raise InputError("remove jax.lax.optimization_barrier, which can crash the compiler. Fits place their own.")
        # A family of the user's own has code that the function's trace does not show.
        densities = [
            jax.make_jaxpr(lambda family, seen: family.log_density(seen))(each, arrays[name])
            for name, each in outputs.items()
            if isinstance(each, AbstractDistribution) and name in arrays and not _is_ours(each)
        ]
        self._traced = Trace.of(self._function, closed, jax.tree.structure(outputs), *densities)
        self._fingerprint = hashlib.sha256(text.encode()).hexdigest()  # by which a study's folder knows its model
        self._captured, self._outputs = [np.array(each) for each in closed.consts], outputs
        return None

    def _assemble(self, rules: Rules) -> Design:
        resolved, guesses = [], {}
        for name, each in self._parameters.items():
            link, dims = as_link(each.scale), _names(each.dims)
            quantity = Quantity(name, name, self._layout(name, dims), link, Estimate(by=dims))
            resolved.append(resolve(quantity, rules[name]))
            if each.start is not None:
                start, shape = np.asarray(each.start, float), quantity.layout.shape
                if start.shape not in ((), shape) or not ((start > link.support[0]) & (start < link.support[1])).all():
                    raise InputError(
                        f"{name}: start must be one number or have shape {shape}, and lie within the range of "
                        f"its scale."
                    )
                guesses[name] = Guess(np.broadcast_to(start, shape))
        space = build_space(resolved, guesses, rules, self._room)

        observed, sources, derived = {}, {}, {}
        for name, output in self._outputs.items():
            if isinstance(output, Derived):
                if name in self._parameters:
                    raise InputError(f"{name!r} is a parameter, so a derived quantity needs another name.")
                if not hasattr(output.value, "shape"):
                    raise InputError(f"{name}: a derived value must be one array. Join a list with jnp.stack.")
                derived[name] = Quantity(
                    name, name, self._layout(name, output.dims, output.value.shape), as_link(output.scale)
                )
            elif isinstance(output, AbstractDistribution):
                refuse_unknown([name], self._data, "data", "the function returns a distribution of")
                observed[name] = values = self._observed(name, output)
                layout = self._layout(name, self._data_dims.get(name, ()), values.shape).only(~np.isnan(values))
                sources[name] = Source(layout, "series" if "year" in layout.dimensions else "other", name)
            elif getattr(output, "shape", None) != ():
                raise InputError(
                    f"the function's result {name!r} must be one number (sum it), a distribution or a wa.Derived."
                )
        if len(derived) == len(self._outputs):
            raise InputError("the function returns no term of the likelihood.")
        inputs = {k: v for k, v in self._data.items() if isinstance(v, np.ndarray) and k not in observed}
        cells = {
            each.quantity.name: space.cells(each.quantity.name).widened(each.quantity.layout.shape) for each in resolved
        }
        problem = Problem(space.mapping(cells), _Kernel(self._traced, self._captured, inputs), observed)  # type: ignore[arg-type]
        notes = tuple(note for each in resolved for note in each.notes)
        by_hand = len(derived) + len(sources) < len(self._outputs)
        return Design(problem, space, derived, sources, notes, inputs=inputs if by_hand else {})

    def _observed(self, name: str, distribution: AbstractDistribution) -> np.ndarray:
        values = self._data[name]
        if not isinstance(values, np.ndarray):
            raise InputError(f"data {name!r} has a distribution, so it must be an array or a float.")
        for shape in (leaf.shape for leaf in jax.tree.leaves(distribution)):
            # A column against a row would broadcast to a matrix, and count each observation many times.
            if len(shape) > values.ndim or any(
                n not in (1, m) for n, m in zip(shape[::-1], values.shape[::-1], strict=False)
            ):
                raise InputError(f"data {name!r} has shape {values.shape}, but its distribution has shape {shape}.")
        return values

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        refuse_unknown(self._design.sources, drawn, "data", "the generating model must draw all that this one observes")
        return self.replace(
            data=self._data | {name: drawn[name] for name in drawn if name in self._data}, simulated=True
        )

    def _years(self) -> Sequence[int]:
        sources = self._design.sources
        if self._design.inputs or not any("year" in source.layout.dimensions for source in sources.values()):
            raise InputError("to peel a wa.Model, all its data need distributions, and data_dims must give their year.")
        return sorted(self._dimensions["year"].array.tolist())

    def _peeled(self, year: int) -> Self:
        return self._without(None, {"year": [later for later in self._years() if later > year]})

    def _omissible(self) -> list[dict[str, Any]]:
        return [{"source": name} for name in self._design.sources if len(self._outputs) - len(self._design.derived) > 1]

    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        gone = {
            name: covered_cells(Estimate(where=where), each.layout, name)
            for name, each in self._design.sources.items()
            if source in (None, name) and where.keys() <= each.layout.dimensions.keys()
        }
        some(np.array([cells.any() for cells in gone.values()]), {"source": source, **where})
        return self.replace(data=self._data | {name: np.where(gone[name], np.nan, self._data[name]) for name in gone})

    def _identity(self) -> Any:
        rules = {name: [rule._written() for rule in each] for name, each in self._rules.items()}
        return [
            self._fingerprint,
            self._captured,
            self._data,
            rules,
            self._design.space.link,
            self._design.space.start,
            self._settings,
        ]

    def _written(self) -> dict[str, Any]:
        return {"model": "custom", "data": self._data}
