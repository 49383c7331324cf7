"""Time: the steppers, and the driver that gives each of them saving, jumps, progress and failure."""

from shifr.solvers.steppers.base import Step
from shifr.solvers.steppers.euler import Euler, SemiImplicitEuler
from shifr.solvers.steppers.implicit import ImplicitEuler
from shifr.solvers.steppers.strang import Strang
from shifr.solvers.steppers.torchdiffeq import Torchdiffeq

__all__ = ["Euler", "ImplicitEuler", "SemiImplicitEuler", "Step", "Strang", "Torchdiffeq"]
