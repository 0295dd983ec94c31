"""The devices that JAX computes on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax

from epijax.errors import InputError


@dataclass(frozen=True)
class Device:
    device: jax.Device

    @property
    def platform(self) -> str:
        return self.device.platform

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Float64 and this device for this thread alone; JAX's global settings stay the user's."""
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


def devices(kind: str | None) -> list[Device]:
    """This process's devices of that kind, or of the best kind it has."""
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
    """If the code inside fails because JAX cannot start, raise that cause in place of its error."""
    try:
        yield
    except Exception:
        _start_backends()
        raise


def _start_backends() -> None:
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # JAX asserts, if told to use an absent GPU.
        if not (platforms := jax.config.values["jax_platforms"]):
            raise InputError(f"JAX cannot start: {error}") from None
        raise InputError(
            f"JAX_PLATFORMS={platforms}: {str(error) or 'JAX finds no such device here'}. Unset "
            "the variable, or set it to cpu; a GPU needs the cuda extra, on a machine that has one."
        ) from None


def current_device() -> jax.Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen
