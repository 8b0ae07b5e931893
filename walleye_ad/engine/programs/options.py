"""The compiler's options, and the guard against its fault in derivatives."""

import os
from collections.abc import Callable
from enum import IntEnum
from functools import cache, update_wrapper
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import refuse_unknown

Options = dict[str, Any]

# XLA's fusion emitters miscompile the derivatives of a plus-group recursion, with no error. Other devices ignore this
# option, so it goes with every program, wherever that may run.
CURE: Options = {"xla_cpu_use_fusion_emitters": False}
_FOR_SPEED: Options = {
    # Library kernels made for neural networks are slower than plain loops on arrays as small as ours.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # A fit compiles several programs at once, so splitting each further only adds work.
    "xla_cpu_parallel_codegen_split_count": 2,
    # The default hands small operations to other threads, which costs more than it saves.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_DROPS_BARRIERS = "cse_barrier_expander"  # the compiler's pass that removes them before fusion


class Tier(IntEnum):
    """LLVM's level of optimisation. Higher levels than these make our programs no faster."""

    QUICK = 0  # compiles in about a quarter of the time
    TUNED = 1


def chosen_tier() -> Tier | None:
    """The tier that the user has asked for in every program, if any."""
    tiers = {"auto": None, "quick": Tier.QUICK, "full": Tier.TUNED}
    if (chosen := os.environ.get("WALLEYE_AD_COMPILE", "auto")) not in tiers:
        refuse_unknown([chosen], tiers, "value", "WALLEYE_AD_COMPILE")
    return tiers[chosen]


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("walleye_ad needs float64, but jax_enable_x64 has been switched off.")


def device_for(*, accelerated: bool) -> Any:
    """The device that the user has set, or else JAX's default for a batch and the CPU for all other work."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is not None:
        return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
    return jax.local_devices()[0] if accelerated else _cpu()


@cache
def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return jax.local_devices()[0]


def _accepted(options: Options) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def miscompiles(options: Options) -> bool:
    """Whether the CPU's compiler gives a wrong gradient, under these options, for a plus-group recursion."""
    random = np.random.default_rng(3)
    natural, point = random.uniform(0.1, 0.5, (53, 6)), random.normal(0, 0.3, 2 * 53 * 6)

    def misfit(vector: Any, xp: Any) -> Any:
        log_fishing, log_numbers = vector.reshape(2, 53, 6)
        alive = (log_numbers - (xp.exp(log_fishing) + natural))[:-1]
        oldest = xp.log(xp.exp(alive[:, 4]) + xp.exp(alive[:, 5]))
        return xp.sum((log_numbers[1:] - xp.column_stack([log_numbers[:-1, 0], alive[:, :4], oldest])) ** 2)

    by_complex_step = [misfit(point + 1e-20j * unit, np).imag / 1e-20 for unit in np.eye(len(point))]
    with jax.default_device(_cpu()):
        compiled = jax.jit(jax.grad(lambda vector: misfit(vector, jnp))).lower(point).compile(options)
    return not np.allclose(compiled(point), by_complex_step, rtol=0, atol=1e-9)


@cache
def _unknown() -> frozenset[str]:
    """The options that this jaxlib lacks. If the cure is one, the fault must be gone too."""
    wanted = CURE | _FOR_SPEED
    unknown = frozenset(() if _accepted(wanted) else (name for name in wanted if not _accepted({name: wanted[name]})))
    if unknown & CURE.keys():
        known = {name: value for name, value in wanted.items() if name not in unknown}
        if any(miscompiles(known | {"xla_backend_optimization_level": int(tier)}) for tier in Tier):
            raise RuntimeError(
                f"JAX {jax.__version__} compiles wrong derivatives on this processor, and lacks the option that "
                "prevents it. Install the versions of jax and jaxlib that walleye-ad asks for."
            )
    return unknown


def compiler_options(tier: Tier, platform: str, *, barriers: bool = False, serial: bool = False) -> Options:
    """`serial` is for a loop with barriers of its own, which should leave the other cores to other fits."""
    options = dict(CURE)
    if platform == "cpu":
        disabled = [_DROPS_BARRIERS] * (barriers or serial) + ["cpu-parallel-task-assigner"] * serial
        options |= _FOR_SPEED | {"xla_backend_optimization_level": int(tier)}
        options |= {"xla_disable_hlo_passes": ",".join(disabled)} if disabled else {}
        options |= {"xla_cpu_multi_thread_eigen": False} if serial else {}
    return {name: value for name, value in options.items() if name not in _unknown()}


class Compiled:
    def __init__(self, function: Callable, settings: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.function, self._settings = function, settings
        self._programs: dict[tuple[Tier, str], Any] = {}

    @property
    def program(self) -> Any:
        tier = Tier.QUICK if chosen_tier() is Tier.QUICK else Tier.TUNED
        key = tier, device_for(accelerated=True).platform
        if key not in self._programs:
            self._programs[key] = jax.jit(self.function, compiler_options=compiler_options(*key), **self._settings)
        return self._programs[key]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        require_float64()
        return self.program(*args, **kwargs)


def jit(function: Callable, **settings: Any) -> Compiled:
    """`jax.jit`, without the CPU compiler pass that can give wrong derivatives.

    It must be outermost: write `wa.jit(jax.grad(f))`, not `jax.grad(wa.jit(f))`.
    """
    return Compiled(function, settings)
