"""A model as compiled code sees it: arrays with no labels."""

import zlib
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ..likelihood import AbstractDistribution
from ..parameters.mapping import ParameterMap
from .unfuse import unfused

Vector = Float[Array, " parameter"]


class Prediction(NamedTuple):
    """All that a model says. Its likelihood, simulator and residuals follow from `data`."""

    data: dict[str, AbstractDistribution]
    derived: dict[str, Array]
    terms: dict[str, Array]  # parts of minus the log-likelihood that a user's model writes by hand
    # For a model whose years meet only through a state (see by_year.py): what each year starts with and hands on.
    states: tuple[Float[Array, "state year"], Float[Array, "state year"]] | None = None


class AbstractKernel(eqx.Module):
    @abstractmethod
    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        """The prediction, from each quantity's cells on the natural scale.

        A kernel that reports states uses `states`, if given, in place of those that its recursion would give.
        """

    def observing(self, drawn: dict[str, Any], observed: dict[str, Any]) -> dict[str, Any] | None:
        """Another kernel's draws in the form of `observed`, or None if they cannot take it."""
        return {name: drawn[name] for name in observed} if observed.keys() <= drawn.keys() else None

    def weights(self, values: dict[str, Array], observed: dict[str, Any]) -> Float[Array, " row"]:
        """For a design with `rows`: the objective's second derivative in each linear predictor."""
        raise NotImplementedError

    def separate_terms(self, values: dict[str, Array], observed: dict[str, Any]) -> list[tuple[Callable, Array]]:
        """For a design with `meeting`: the objective as functions of positive states, each with its argument.

        Each function must be a sum over all axes but the first.
        """
        raise NotImplementedError


class Problem(eqx.Module):
    """`memory` carries the effects from one evaluation of a `Marginal` to the next. Here it is None."""

    parameters: ParameterMap
    kernel: AbstractKernel
    observed: dict[str, Any]

    def predict(self, theta: Vector, states: Array | None = None) -> Prediction:
        return self.kernel.predict(self.parameters.values(theta), self.observed, states)

    def log_likelihoods(self, prediction: Prediction) -> dict[str, Array]:
        densities = {name: family.log_density(self.observed[name]) for name, family in prediction.data.items()}
        return densities | {name: -term for name, term in prediction.terms.items()}

    def score(self, theta: Vector, prediction: Prediction) -> Float[Array, ""]:
        return -sum(self.log_likelihoods(prediction).values(), self.parameters.log_density(theta))

    def objective(self, theta: Vector) -> Float[Array, ""]:
        """Minus the log-likelihood and log prior."""
        return self.score(theta, self.predict(theta))

    def descend(self, theta: Vector, memory: None) -> tuple[Array, Vector, None]:
        """The objective and its gradient."""
        value, gradient = unfused(jax.value_and_grad(self.objective))(theta)
        return value, gradient, memory

    def parts(self, theta: Vector, memory: None) -> tuple[Array, Any]:
        """The objective, with each component's log-likelihood and each parameter's log prior."""
        prediction = self.predict(theta)
        return self.score(theta, prediction), (self.log_likelihoods(prediction), self.parameters.log_prior(theta))

    def curvature(self, theta: Vector, memory: None, direction: Vector) -> Vector:
        """The Hessian times a direction."""
        return jax.jvp(jax.grad(self.objective), (theta,), (direction,))[1]

    def with_new_effects(self, theta: Vector, key: PRNGKeyArray) -> Vector:
        effects = self.parameters.effects
        return theta if effects is None else effects.redrawn(theta, jax.random.fold_in(key, zlib.crc32(b"effects")))

    def compare(self, theta: Vector) -> dict[str, tuple[Array, Array, Array]]:
        return {name: family.compare(self.observed[name]) for name, family in self.predict(theta).data.items()}

    def sample(self, theta: Vector, key: PRNGKeyArray) -> dict[str, Any]:
        """New data. Each source has its own stream, so adding one leaves the others' draws as they were."""
        return {
            name: family.sample(jax.random.fold_in(key, zlib.crc32(name.encode())), self.observed[name])
            for name, family in self.predict(theta).data.items()
        }
