"""How `wa.Model` traces its function and assembles its design."""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from ...design.definition import Arguments, Definition, Lag, some
from ...design.design import Design, Source
from ...engine.curvature.dense import Differenced
from ...engine.problem import Problem
from ...engine.programs.traces import Trace
from ...errors import InputError, refuse_unknown
from ...labels import Dimension, Layout, as_label
from ...likelihood import AbstractDistribution
from ...likelihood.base import Weighted
from ...likelihood.gaussian import Gaussian
from ...parameters.resolve import Quantity, covered_cells, resolve
from ...parameters.rules import FORMS, Estimate, Rules, RulesLike, as_rules, as_written, form_of
from ...parameters.space import Guess
from ...results.estimates import as_link
from .kernel import TraceKernel, whole
from .quantities import Derived, Parameter, as_names
from .rows import Rows
from .smoothness import without_hessian


def _is_ours(family: AbstractDistribution) -> bool:
    return type(family).__module__.startswith("walleye_ad.") and not isinstance(family, Weighted)


def _refuse_misfit(name: str, due: tuple[int, ...], family: AbstractDistribution) -> None:
    """A column against a row would broadcast to a matrix, and count each observation many times."""
    for shape in (
        leaf.shape for leaf in jax.tree.leaves((family.mean, family.sd) if isinstance(family, Gaussian) else family)
    ):
        if len(shape) > len(due) or any(n not in (1, m) for n, m in zip(shape[::-1], due[::-1], strict=False)):
            raise InputError(f"{name} has shape {due}, but its distribution has shape {shape}.")


def _as_rows(problem: Problem, inner: np.ndarray) -> Any:
    from ...engine.laplace.rows import as_rows  # only now, as SciPy is slow to import

    return as_rows(problem, inner)


def as_array(name: str, value: Any) -> Any:
    """A private copy of one item of data. Text, and whole numbers such as sizes, stay as they are."""
    if isinstance(value, str | int):
        return value
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"data {name!r} must hold numbers. Turn labels into codes first, as pandas.factorize does.")
    return array.astype(float) if array.dtype.kind == "f" else array


class FunctionDefinition(Definition):
    def __init__(
        self,
        function: Callable[[dict[str, Any], dict[str, Any]], Any],
        parameters: Mapping[str, Parameter | RulesLike],
        data: Mapping[str, Any] | pd.DataFrame | None,
        dimensions: Mapping[str, Sequence] | None,
        data_dims: Mapping[str, str | Sequence[str]] | None,
        integrate: Sequence[str] | None,
        reml: Sequence[str] | None,
        title: str | None,
        simulated: bool,
    ) -> None:
        self._function, self.simulated = function, simulated
        self.title = title or getattr(function, "__name__", "model").strip("<>")
        given = {name: p if isinstance(p, Parameter) else Parameter(p) for name, p in parameters.items()}
        self.rules = {name: as_rules(each.rules, name) for name, each in given.items()}
        forms = [
            (name, form_of(r))
            for name, rules in self.rules.items()
            for r in rules
            if isinstance(r, Estimate) and form_of(r)
        ]
        parts = {f"{name}_{part}" for name, form in forms for part in FORMS[form]}
        for name in parts & {name for name, p in parameters.items() if isinstance(p, Parameter)}:
            raise InputError(f"{name} is part of a random effect or curve, so give it rules, not a wa.Parameter.")
        self.parameters = {name: each for name, each in given.items() if name not in parts}
        if reml is True:
            raise InputError("only you know which parameters are variances, so reml must list the others.")
        self.settings = {"integrate": integrate, "reml": reml}
        self.data = {str(name): as_array(str(name), value) for name, value in ({} if data is None else data).items()}
        self._dimensions = {
            name: Dimension(name, tuple(map(as_label, levels))) for name, levels in (dimensions or {}).items()
        }
        for name, dimension in self._dimensions.items():
            if not dimension.levels or len(set(dimension.levels)) < len(dimension):
                raise InputError(f"dimension {name!r} must be a list of different labels.")
        self._data_dims = {name: as_names(dims) for name, dims in (data_dims or {}).items()}
        refuse_unknown(self._data_dims, self.data, "data", "data_dims")
        self._trace()
        self.build()

    @property
    def arguments(self) -> Arguments:
        """Those that would make the model again."""
        return {
            "function": self._function,
            "parameters": {name: replace(each, rules=self.rules[name]) for name, each in self.parameters.items()}
            | {name: rules for name, rules in self.rules.items() if name not in self.parameters},
            "data": self.data,
            "dimensions": {name: each.levels for name, each in self._dimensions.items()},
            "data_dims": self._data_dims,
            "title": self.title,
            "simulated": self.simulated,
            **self.settings,
        }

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
        arrays = {name: value for name, value in self.data.items() if isinstance(value, np.ndarray)}
        values = {name: np.zeros(self._layout(name, as_names(p.dims)).shape) for name, p in self.parameters.items()}

        def run(values: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
            result = self._function(values, self.data | arrays)
            return dict(result) if isinstance(result, Mapping) else {"objective": result}

        closed, declared = jax.make_jaxpr(run, return_shape=True)(values, arrays)
        terms = [each for each in declared.values() if not isinstance(each, Derived)]
        self._rowed = [isinstance(each, Rows) for each in terms]
        outputs = declared | (jax.eval_shape(whole, declared) if any(self._rowed) else {})
        # Observations are real numbers, whole or not, so that NaN can mark a gap.
        counts = [k for k, v in arrays.items() if isinstance(outputs.get(k), AbstractDistribution) and v.dtype != float]
        if counts:
            self.data |= {name: arrays[name].astype(float) for name in counts}
            return self._trace()
        text = str(closed.jaxpr) + "".join(str(each.trace.jaxpr) for each in terms if isinstance(each, Rows))
        self._text = text
        if "optimization_barrier" in text:
            raise InputError("remove jax.lax.optimization_barrier, which can crash the compiler. Fits place their own.")
        # A family of the user's own has code that the function's trace does not show.
        densities = [
            jax.make_jaxpr(lambda family, seen: family.log_density(seen))(each, arrays[name])
            for name, each in outputs.items()
            if isinstance(each, AbstractDistribution) and name in arrays and not _is_ours(each)
        ]
        self._traced = Trace.of(self._function, closed, jax.tree.structure(declared), *densities)
        self._fingerprint = hashlib.sha256(text.encode()).hexdigest()  # by which a study's folder knows its model
        self._captured, self._outputs, self._closed = [np.array(each) for each in closed.consts], outputs, closed
        return None

    def assemble(self, rules: Rules) -> Design:
        resolved, guesses = [], {}
        for name, each in self.parameters.items():
            link, dims = as_link(each.scale), as_names(each.dims)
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
        space = self.parameter_space(resolved, guesses, rules)

        observed, sources, derived, effects = {}, {}, {}, dict[str, str]()
        for name, output in self._outputs.items():
            if isinstance(output, Derived):
                if name in self.parameters:
                    raise InputError(f"{name!r} is a parameter, so a derived quantity needs another name.")
                if not hasattr(output.value, "shape"):
                    raise InputError(f"{name}: a derived value must be one array. Join a list with jnp.stack.")
                derived[name] = Quantity(
                    name, name, self._layout(name, output.dims, output.value.shape), as_link(output.scale)
                )
            elif isinstance(output, AbstractDistribution) and name in self.parameters and name not in self.data:
                if self.parameters[name].scale != "identity":
                    raise InputError(f'{name} has a distribution of its own, so its scale must be "identity".')
                _refuse_misfit(name, space.quantities[name].quantity.layout.shape, output)
                effects[name] = name
            elif isinstance(output, AbstractDistribution):
                refuse_unknown([name], [*self.data, *self.parameters], "data", "the function returns a distribution of")
                observed[name] = values = self._observed(name, output)
                layout = self._layout(name, self._data_dims.get(name, ()), values.shape).only(~np.isnan(values))
                sources[name] = Source(layout, "series" if "year" in layout.dimensions else "other", name)
            elif getattr(output, "shape", None) != ():
                raise InputError(
                    f"the function's result {name!r} must be one number (sum it), a distribution or a wa.Derived."
                )
        if len(derived) == len(self._outputs):
            raise InputError("the function returns no term of the likelihood.")
        inputs = {k: v for k, v in self.data.items() if isinstance(v, np.ndarray) and k not in observed}
        cells = {
            each.quantity.name: space.cells(each.quantity.name).widened(each.quantity.layout.shape) for each in resolved
        }
        links = tuple((each.quantity.name, each.quantity.link) for each in resolved)
        arrays: Any = self._traced, self._captured, inputs, links, all(self._rowed)
        problem, latent = Problem(space.mapping(cells), TraceKernel(*arrays), observed), space.latent.copy()
        for name in effects.keys() & as_names(self.settings["integrate"] or ()):
            latent[space.entries[name]] = space.free[space.entries[name]]
        notes = tuple(note for each in resolved for note in each.notes)
        by_hand = len(derived) + len(sources) + len(effects) < len(self._outputs)
        return Design(
            problem, replace(space, latent=latent), derived, sources, notes, inputs if by_hand else {}, effects
        )

    def build(self) -> None:
        super().build()
        design, space = self.design, self.design.space
        if cause := without_hessian(design.problem.objective, len(space.start), self._text):
            if space.integrated.any():
                raise InputError(f"random effects need higher derivatives of the function than JAX has: {cause}.")
            note = f"The Hessian is by differences of the exact gradient, as JAX has no second derivative: {cause}."
            self.design = replace(design, structure=Differenced(), notes=(*design.notes, note))
        if (
            space.integrated.any()
            and any(self._rowed)
            and _as_rows(design.problem, np.flatnonzero(space.integrated)) is None
        ):
            note = (
                "Its wa.Rows give no gain in speed. For that every term must be one, whose inputs are at most "
                "24 numbers "
                "that are data, cells of a parameter, or linear in parameters."
            )
            self.design = replace(design, notes=(*design.notes, note))

    def can_draw_effects(self) -> bool:
        return all(isinstance(each, AbstractDistribution | Derived) for each in self._outputs.values())

    def _observed(self, name: str, distribution: AbstractDistribution) -> np.ndarray:
        values = self.data[name]
        if not isinstance(values, np.ndarray):
            raise InputError(f"data {name!r} has a distribution, so it must be an array or a float.")
        if isinstance(distribution, Gaussian) and np.isnan(values).any():
            raise InputError(
                f"data {name!r} has gaps, which correlated cells cannot skip. Make those cells random effects."
            )
        _refuse_misfit(f"data {name!r}", values.shape, distribution)
        return values

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        refuse_unknown(self.design.sources, drawn, "data", "the generating model must draw all that this one observes")
        return {"data": self.data | {name: drawn[name] for name in drawn if name in self.data}, "simulated": True}

    def years(self) -> Sequence[int]:
        sources = self.design.sources
        if self.design.inputs or not any("year" in source.layout.dimensions for source in sources.values()):
            raise InputError("to peel a wa.Model, all its data need distributions, and data_dims must give their year.")
        return sorted(self._dimensions["year"].array.tolist())

    def peeling(self, year: int) -> Arguments:
        return self.leaving_out(None, {"year": [later for later in self.years() if later > year]})

    def lagging(self) -> list[Lag]:
        tables = {name: each.layout.frame() for name, each in self.design.sources.items()}
        ends = {name: int(table["year"].max()) for name, table in tables.items() if "year" in table and len(table)}
        return [Lag(name, {}, last) for name, last in ends.items() if last < max(ends.values())]

    def omissible(self) -> list[dict[str, Any]]:
        return [{"source": name} for name in self.design.sources if len(self._outputs) - len(self.design.derived) > 1]

    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        gone = {
            name: covered_cells(Estimate(where=where), each.layout, name)
            for name, each in self.design.sources.items()
            if source in (None, name) and where.keys() <= each.layout.dimensions.keys()
        }
        some(np.array([cells.any() for cells in gone.values()]), {"source": source, **where})
        return {"data": self.data | {name: np.where(gone[name], np.nan, self.data[name]) for name in gone}}

    def identity(self) -> Any:
        rules = {name: [as_written(rule) for rule in each] for name, each in self.rules.items()}
        return [
            self._fingerprint,
            self._captured,
            self.data,
            rules,
            self.design.space.link,
            self.design.space.start,
            self.settings,
        ]

    def code(self) -> Any:
        """The distributions that hold its numbers, with any family's own methods, and the labels of every array."""

        def described(node: Any) -> Any:
            if isinstance(node, jax.ShapeDtypeStruct) or not is_dataclass(node):
                return re.sub(" at 0x[0-9a-f]+", "", repr(getattr(node, "shape", node)))
            return [type(node).__name__, *(described(getattr(node, each.name)) for each in fields(node))]

        def methods(family: AbstractDistribution, seen: Any) -> Any:
            found = [family.log_density(seen)]
            with suppress(NotImplementedError):
                found.append(family.sample(jax.random.key(0), seen))
            return found

        own = {name: each for name, each in self._outputs.items() if name in self.design.sources and not _is_ours(each)}
        traces = [jax.make_jaxpr(methods)(each, self.data[name]) for name, each in own.items()]
        labels = [{name: each.levels for name, each in self._dimensions.items()}, self._data_dims]
        return [
            {name: described(each) for name, each in self._outputs.items()},
            Trace.of(self._function, self._closed, None, *traces).computation,
            [*labels, {name: as_names(each.dims) for name, each in self.parameters.items()}],
        ]

    def written(self) -> dict[str, Any]:
        return {"model": "custom", "data": self.data}
