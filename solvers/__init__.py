"""Time: the steppers, and the driver that gives each of them saving, jumps, progress and failure."""

from shifr.solvers.steppers.baoab import BAOAB
from shifr.solvers.steppers.base import Step
from shifr.solvers.steppers.chebyshev import Chebyshev
from shifr.solvers.steppers.euler import Euler, SemiImplicitEuler
from shifr.solvers.steppers.implicit import ImplicitEuler
from shifr.solvers.steppers.optimizer import Optimizer
from shifr.solvers.steppers.runge_kutta import RungeKutta
from shifr.solvers.steppers.strang import Strang
from shifr.solvers.steppers.torchdiffeq import Torchdiffeq
from shifr.solvers.steppers.trbdf2 import TRBDF2

__all__ = [
    "BAOAB",
    "TRBDF2",
    "Chebyshev",
    "Euler",
    "ImplicitEuler",
    "Optimizer",
    "RungeKutta",
    "SemiImplicitEuler",
    "Step",
    "Strang",
    "Torchdiffeq",
]
