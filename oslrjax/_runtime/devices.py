"""Small work stays on the CPU: a GPU gains nothing on it, and would lose most of its memory."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax

_thread = threading.local()


def asked_device() -> Any:
    """The device that the user made JAX's default, if any."""
    own = jax.config.jax_default_device
    if own is None or own is getattr(_thread, "cpu", None):
        return None
    return jax.local_devices(backend=own)[0] if isinstance(own, str) else own


def batch_device() -> Any:
    """Where a batch of fits runs."""
    return asked_device() or jax.local_devices()[0]


def placed_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """`jax.default_device`, unless that changes nothing: all would be compiled again within it."""
    usual = jax.config.jax_default_device is None and device in (None, jax.local_devices()[0])
    return contextlib.nullcontext() if usual and on_cpu() else jax.default_device(device)


def on_cpu() -> bool:
    """Whether what is called now runs on a CPU."""
    own = jax.config.jax_default_device or jax.default_backend()
    return getattr(own, "platform", own) == "cpu"


@contextlib.contextmanager
def cpu_unless_asked() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if jax.config.jax_default_device is None and jax.default_backend() != "cpu":
            # JAX_PLATFORMS may leave the CPU out.
            with contextlib.suppress(RuntimeError):
                _thread.cpu = jax.local_devices(backend="cpu")[0]
                stack.callback(delattr, _thread, "cpu")
                stack.enter_context(jax.default_device(_thread.cpu))
        yield
