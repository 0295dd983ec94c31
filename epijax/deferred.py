"""JAX, imported on first use: models are defined, and specs refused, in less time than it takes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Array", "ArrayLike", "jax", "jnp"]


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    from jax import Array
    from jax.typing import ArrayLike
else:
    Array = ArrayLike = Any
    jax, jnp = _Deferred("jax"), _Deferred("jax.numpy")
