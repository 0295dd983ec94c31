"""The *history* of a Caputo solver on equal steps: a running convolution of its past values.

A fractional solver needs weighted sums over all its past steps, at every step. It pushes one
*input* in each step, such as the rates, and gets back one *output* for each set of weights: for
example a predictor's sum and a corrector's.

After inputs x[0], ..., x[n], output o is the sum over j of weights[n - j, o] x[j], where the
weights may differ from run to run. Each input has the shape (rows, runs).
"""

import math
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from epijax.numerics.linalg import weighted_sum
from epijax.numerics.shapes import Count, State

Sums = Float[Array, "outputs rows runs"]
_Terms = Float[Array, "terms rows runs"]
_Due = Float[Array, "tile outputs rows runs"]
_Spectra = Complex[Array, "tiles frequencies rows runs"]
_Spectrum = Complex[Array, "frequencies outputs rows runs"]


class History(Protocol):
    """The weights of a convolution. The past inputs are in a `state` that the caller keeps."""

    def empty(self, like: State) -> PyTree:
        """Return the state before any input, for inputs of the shape and dtype of `like`."""

    def push(self, state: PyTree, inputs: State) -> tuple[PyTree, Sums]:
        """Take one more input, and return the next state and the outputs."""


class CompressedHistory(eqx.Module):
    """Weights that are sums of geometric sequences: work and storage do not grow with the past.

    The weight of output o at a lag of n steps is the sum over k of factors[k, o] ratios[k]^n.
    """

    ratios: Float[Array, " terms"]
    factors: Float[Array, "terms outputs runs"]

    def empty(self, like: State) -> _Terms:
        return jnp.zeros((len(self.ratios), *like.shape), like.dtype)

    def push(self, state: _Terms, inputs: State) -> tuple[_Terms, Sums]:
        state = self.ratios[:, None, None] * state + inputs
        return state, weighted_sum(list(self.factors[:, :, None]), list(state))


class _Tiles(NamedTuple):
    """The state of a `CompleteHistory`.

    Attributes:
        pushed: How many inputs there have been.
        tile: The inputs of the present tile.
        due: The partial sums of the outputs at each step of the present tile, from the inputs so
            far.
        spectra: The Fourier transforms of the full tiles.
    """

    pushed: Count
    tile: Float[Array, "tile rows runs"]
    due: _Due
    spectra: _Spectra


class CompleteHistory(eqx.Module):
    """A convolution with arbitrary weights, with nothing dropped or approximated.

    The past is cut into *tiles* of about sqrt(steps) inputs. An input is added directly to the
    outputs still due in its own tile. A full tile is Fourier-transformed once, and reaches later
    tiles as a product of spectra. That is the plain sum but for rounding, at a cost of steps^1.5
    instead of steps^2.

    Attributes:
        near: The weights within one tile. A tile of zeros comes before them, so that a shifted
            slice adds nothing to outputs that are already past.
        far: The spectra of the weights that link tiles 1, 2, ... apart.
    """

    near: Float[Array, "steps outputs runs"]
    far: Complex[Array, "tiles frequencies outputs runs"]

    @classmethod
    def from_weights(cls, weights: Float[Array, "steps outputs runs"]) -> Self:
        """Return the history whose weights at a lag of n steps are `weights[n]`."""
        size = 2 ** max(3, round(math.log2(len(weights)) / 2))
        padded = jnp.pad(weights, [(0, size + -len(weights) % size), (0, 0), (0, 0)])
        tiles = padded.reshape(-1, size, *weights.shape[1:])
        far = jnp.fft.rfft(jnp.concatenate([tiles[:-1], tiles[1:]], axis=1), axis=1)
        return cls(jnp.concatenate([jnp.zeros_like(tiles[0]), tiles[0]]), far)

    def empty(self, like: State) -> _Tiles:
        tiles, frequencies, outputs, _ = self.far.shape
        return _Tiles(
            jnp.int32(0),
            jnp.zeros((frequencies - 1, *like.shape), like.dtype),
            jnp.zeros((frequencies - 1, outputs, *like.shape), like.dtype),
            jnp.zeros((tiles, frequencies, *like.shape), self.far.dtype),
        )

    def push(self, state: _Tiles, inputs: State) -> tuple[_Tiles, Sums]:
        count, tile, due, spectra = state
        size = len(tile)
        place = count % size
        tile = lax.dynamic_update_index_in_dim(tile, inputs, place, 0)
        due += lax.dynamic_slice_in_dim(self.near, size - place, size)[:, :, None] * inputs
        outputs = due[place]

        def next_tile(due: _Due, spectra: _Spectra) -> tuple[_Due, _Spectra]:
            """Store the full tile's spectrum, and sum what all tiles so far add to the next."""
            full = count // size
            spectra = spectra.at[full].set(jnp.fft.rfft(tile, 2 * size, axis=0))

            def add(total: _Spectrum, index: Count) -> tuple[_Spectrum, None]:
                """Add the contribution of tile `index`, unless that tile is still to come."""

                def added() -> _Spectrum:
                    return total + self.far[full - index][:, :, None] * spectra[index][:, None]

                return lax.cond(index <= full, added, lambda: total), None

            zero = jnp.zeros((size + 1, *due.shape[1:]), spectra.dtype)
            total, _ = lax.scan(add, zero, jnp.arange(len(spectra)))
            return jnp.fft.irfft(total, axis=0)[size:], spectra

        due, spectra = lax.cond(place == size - 1, next_tile, lambda *same: same, due, spectra)
        return _Tiles(count + 1, tile, due, spectra), outputs
