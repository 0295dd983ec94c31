"""The default solver for stiff runs. Its state has the shape (rows, runs), as all solvers' have."""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp

from epijax.dynamics.block import Block
from epijax.numerics.linalg import identity_like, invert, jacobian, matvec, weighted_sum
from epijax.numerics.shapes import Scalar, Share, State, Time
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper

# The method's coefficients, named as in the docstring of `Rodas5P`. Each table starts at stage 2.
# `_DENSE` gives the three coefficients of the dense output from the stages.
# fmt: off
_GAMMA = 0.21193756319429014
_NODES = (0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
_D = (-0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_A6 = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
       0.030198172008377946)
_A = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _A6,
    (*_A6, 1.0),
    (*_A6, 1.0, 1.0),
)
_C = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on


class _Interpolation(Interpolation):
    """The dense output: the line from `y0` to `y1`, plus x (1 - x) (a + b x + c x^2).

    Here x is the fraction of the step, and a, b and c are the `coefficients`.
    """

    y0: State
    y1: State
    coefficients: list[State]

    def at_share(self, x: Share) -> State:
        a, b, c = self.coefficients
        return (1 - x) * self.y0 + x * (self.y1 + (1 - x) * (a + x * (b + x * c)))


class Rodas5P(Stepper, diffrax.AbstractAdaptiveSolver):
    """The L-stable 5(4) Rosenbrock method of Steinebach (2023), on several runs at once.

    Stage i solves (I / (gamma h) - J) k_i = f(t + c_i h, y + sum a_ij k_j) + sum C_ij k_j / h
    + d_i h df/dt. Here J is the Jacobian, and the c_i are `_NODES`. Being linearly implicit, the
    method has no Newton iteration, so all the runs that are solved together do the same work.
    """

    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 5

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: State, args: Block) -> None:
        return None

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: None,
        made_jump: Jumped,
    ) -> Step[State, None]:
        """Take one step. The last stage is the estimate of its error."""
        h = t1 - t0
        rates, h_df_dt = jax.jvp(lambda t: terms.vf(t, y0, args), (t0,), (h,))
        h_df_dt = jnp.where(jnp.isfinite(h_df_dt), h_df_dt, 0)
        matrix = identity_like(y0) / (_GAMMA * h) - jacobian(lambda y: terms.vf(t0, y, args), y0)
        inverse, _ = invert(matrix)
        stages = [matvec(inverse, rates + _GAMMA * h_df_dt)]
        for a, c, node, d in zip(_A, _C, _NODES, _D, strict=True):
            y = y0 + weighted_sum(a, stages)
            rates = terms.vf(t0 + node * h, y, args)
            stages.append(matvec(inverse, rates + weighted_sum(c, stages) * (1 / h) + d * h_df_dt))
        y1 = y + stages[-1]
        dense = {"y0": y0, "y1": y1, "coefficients": [weighted_sum(row, stages) for row in _DENSE]}
        return y1, stages[-1], dense, None, SUCCESSFUL
