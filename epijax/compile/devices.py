"""Finding the CPUs or GPUs that JAX can compute on, with plain errors where it cannot."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax

from epijax.errors import InputError


@dataclass(frozen=True)
class Device:
    """A JAX device, wrapped so that the engine can use it without importing JAX."""

    device: jax.Device

    @property
    def platform(self) -> str:
        """JAX's name for the kind of device, such as "cpu" or "gpu"."""
        return self.device.platform

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Make this thread compute on this device, in float64, while inside the context.

        JAX's global settings stay the user's. Running out of memory is raised as a `MemoryError`.
        """
        try:
            with jax.enable_x64(True), jax.default_device(self.device):
                yield
        except jax.errors.JaxRuntimeError as error:
            if not any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory")):
                raise
            raise MemoryError(
                f"the {self.platform.upper()} ran out of memory; use fewer --workers, or make a "
                "run smaller with fewer labels or time.points"
            ) from error


def find_devices(kind: str | None) -> list[Device]:
    """Return this process's devices of a kind, "cpu" or "gpu"; for None, of JAX's default kind."""
    if kind not in (None, "cpu", "gpu"):
        raise InputError(f"the device must be cpu or gpu, not {kind!r}")
    _start_backends()
    try:
        return [*map(Device, jax.local_devices(backend=kind))]
    except RuntimeError:
        raise InputError(
            f"--device {kind}: JAX finds no {str(kind).upper()} here. Install the cuda extra on a "
            "machine that has one, or use --device cpu."
        ) from None


@contextmanager
def explaining_absent_platform() -> Iterator[None]:
    """If the `with` body fails and JAX cannot start at all, raise an `InputError` that says why.

    For example, JAX_PLATFORMS=cuda on a machine with no GPU would otherwise give an obscure error.
    """
    try:
        yield
    except Exception:
        _start_backends()
        raise


def _start_backends() -> None:
    """Start JAX's backends, and raise an `InputError` that names the remedy if that fails."""
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # JAX asserts, if told to use an absent GPU.
        platforms = jax.config.values["jax_platforms"]
        if not platforms:
            raise InputError(f"JAX cannot start: {error}") from None
        raise InputError(
            f"JAX_PLATFORMS={platforms}: {str(error) or 'JAX finds no such device here'}. Unset "
            "the variable, or set it to cpu; a GPU needs the cuda extra, on a machine that has one."
        ) from None


def current_device() -> jax.Device:
    """Return the device that this thread's JAX computations go to by default."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen
