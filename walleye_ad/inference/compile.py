"""The one place where anything is compiled."""

import os
import platform
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ..errors import refuse_unknown
from .unfuse import DROPS_BARRIERS, unfused

_CPU_OPTIONS = {
    # XLA's fusion emitters miscompile the derivatives of a plus-group recursion, with no error.
    "xla_cpu_use_fusion_emitters": False,
    # Library kernels made for neural networks are slower than plain loops on arrays as small as ours.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Level 1 compiles in two thirds of the time, and these programs run as fast.
    "xla_backend_optimization_level": 1,
    # A fit compiles several programs at once, so splitting each further only adds work.
    "xla_cpu_parallel_codegen_split_count": 2,
    # The default hands small operations to other threads, which costs more than it saves.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_CACHE_BYTES = 2**30


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _processor() -> str:
    """A mark of this kind of processor: machines that share a home folder must not share machine code."""
    description = platform.machine() + platform.processor()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        description += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{zlib.crc32(description.encode()):08x}"


def _keep_programs_on_disk() -> None:
    chosen = os.environ.get("WALLEYE_AD_CACHE")
    if chosen == "off" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    folder = Path(chosen or platformdirs.user_cache_dir("walleye-ad")) / _processor()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@cache
def compiler_options() -> dict[str, Any]:
    """The options that this jaxlib knows. Each fit checks its derivatives, should one have been dropped."""
    _keep_programs_on_disk()
    if jax.default_backend() != "cpu":
        return {}
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


def quick() -> bool:
    """Whether the user would have programs compile about three times as fast, and run as much slower."""
    chosen = os.environ.get("WALLEYE_AD_COMPILE", "full")
    if chosen != "full":
        refuse_unknown([chosen], ["full", "quick"], "value", "WALLEYE_AD_COMPILE")
    return chosen == "quick"


class Compiled:
    def __init__(self, function: Callable, settings: dict[str, Any], cpu_options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.function, self._settings, self._cpu_options = function, settings, cpu_options
        self._programs: dict[bool, Any] = {}

    @property
    def program(self) -> Any:
        if (hasty := quick()) not in self._programs:
            own = self._cpu_options | ({"xla_backend_optimization_level": 0} if hasty else {})
            options = compiler_options() | (own if jax.default_backend() == "cpu" else {})
            self._programs.setdefault(hasty, jax.jit(self.function, compiler_options=options, **self._settings))
        return self._programs[hasty]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise RuntimeError("walleye_ad needs float64, but jax_enable_x64 has been switched off.")
        return self.program(*args, **kwargs)


def jit(function: Callable, **settings: Any) -> Compiled:
    """`jax.jit`, without the CPU compiler pass that can give wrong derivatives.

    It must be outermost: write `wa.jit(jax.grad(f))`, not `jax.grad(wa.jit(f))`.
    """
    return Compiled(function, settings, {})


def jit_serial(function: Callable, **settings: Any) -> Compiled:
    """As `jit`, for a loop of small steps that should keep to one core and leave the others to other fits."""
    return Compiled(
        function,
        settings,
        {"xla_cpu_multi_thread_eigen": False, "xla_disable_hlo_passes": f"cpu-parallel-task-assigner,{DROPS_BARRIERS}"},
    )


def jit_unfused(function: Callable) -> Compiled:
    """As `jit`, for a long chain of derivatives: see unfuse.py."""
    return Compiled(unfused(function), {}, {"xla_disable_hlo_passes": DROPS_BARRIERS})


def shape_of(tree: Any) -> Hashable:
    """Equal for trees of arrays that share a compilation."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


_copy = jit(lambda leaves: leaves)


def on_device(tree: Any) -> Any:
    """As `jax.device_put`, which takes seven times as long for many small arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return tree if all(isinstance(leaf, jax.Array) for leaf in leaves) else jax.tree.unflatten(structure, _copy(leaves))
