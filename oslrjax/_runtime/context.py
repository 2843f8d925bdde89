"""The JAX settings under which our code runs: its precision, its flags and its device.

Each is entered for the length of a call, so the user's global configuration is never changed.
Small work stays on the CPU, since a GPU gains nothing on it and would lose most of its memory.
Only batches of fits go to JAX's default device.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from .._util import InputError

P = ParamSpec("P")
R = TypeVar("R")

# Our code computes with NaN and infinity on purpose, and mixes NumPy's arrays with JAX's.
_LENIENT_FLAGS: Mapping[str, str | bool] = {
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "debug_nans": False,
    "debug_infs": False,
}
_HOST_FLAGS = {**_LENIENT_FLAGS, "enable_x64": True, "disable_jit": False}

# The id of the first process to compute. A forked child inherits it, and a spawned one does not.
_process_ids: dict[str, int] = {}
# Has the attribute `cpu` while we, and not the user, have made the CPU this thread's default.
_thread = threading.local()


def suspend_strict_flags(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function that runs within the user's own trace.

    The user's flags for debugging and strict promotion then apply to its result, not to its steps.
    """
    return _run_with_flags(function, _LENIENT_FLAGS)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a host function, so that it runs with 64-bit JAX and our other settings.

    It computes real values even if its caller is being traced, and does so on the CPU unless the
    user has chosen a device.
    """

    @functools.wraps(function)
    def run_on_host(*args: P.args, **kwargs: P.kwargs) -> R:
        _refuse_forked_process()
        with (
            jax.core.eval_context(),
            jax.transfer_guard("allow"),
            # Kernels report failure as NaN and a status, so NumPy need not warn of it as well.
            np.errstate(all="ignore"),
            _prefer_cpu(),
        ):
            return function(*args, **kwargs)

    return _run_with_flags(run_on_host, _HOST_FLAGS)


def _run_with_flags(function: Callable[P, R], flags: Mapping[str, str | bool]) -> Callable[P, R]:
    settings = [(f"jax_{name}", getattr(jax, name), value) for name, value in flags.items()]

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for option, set_flag, value in settings:
                if getattr(jax.config, option) != value:
                    stack.enter_context(set_flag(value))
            return function(*args, **kwargs)

    return run


def _refuse_forked_process() -> None:
    if os.getpid() != _process_ids.setdefault("first", os.getpid()):
        raise InputError(
            "This process is a fork of one that has used JAX, in which JAX would hang. Start "
            "workers with multiprocessing.get_context('spawn'), or use threads."
        )


@contextlib.contextmanager
def _prefer_cpu() -> Iterator[None]:
    """Make the CPU the default device where JAX would choose an accelerator by itself."""
    with contextlib.ExitStack() as stack:
        if jax.config.jax_default_device is None and jax.default_backend() != "cpu":
            # JAX_PLATFORMS may leave the CPU out.
            with contextlib.suppress(RuntimeError):
                _thread.cpu = jax.local_devices(backend="cpu")[0]
                stack.callback(delattr, _thread, "cpu")
                stack.enter_context(jax.default_device(_thread.cpu))
        yield


def requested_device() -> jax.Device | None:
    """The device that the user has made JAX's default, if any."""
    default = jax.config.jax_default_device
    if default is None or default is getattr(_thread, "cpu", None):
        return None
    if isinstance(default, str):
        return jax.local_devices(backend=default)[0]
    return default


def batch_device() -> jax.Device:
    """The device for a batch of fits: the user's choice, or else an accelerator if there is one."""
    return requested_device() or jax.local_devices()[0]


def is_on_cpu() -> bool:
    """Whether what is called now runs on a CPU."""
    default = jax.config.jax_default_device or jax.default_backend()
    platform = default if isinstance(default, str) else default.platform
    return platform == "cpu"


def use_device(device: jax.Device | None) -> contextlib.AbstractContextManager[object]:
    """Enter `jax.default_device`, unless that would change nothing.

    The setting is part of the key of every compiled program, so entering it needlessly would
    compile everything a second time.
    """
    is_usual = jax.config.jax_default_device is None and device in (None, jax.local_devices()[0])
    if is_usual and is_on_cpu():
        return contextlib.nullcontext()
    return jax.default_device(device)
