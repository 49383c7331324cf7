"""Time: the steppers, and the driver that gives each of them saving, jumps, progress and failure."""

from shifr.solvers.euler import Euler, SemiImplicitEuler
from shifr.solvers.implicit import ImplicitEuler
from shifr.solvers.stepper import Step
from shifr.solvers.strang import Strang
from shifr.solvers.torchdiffeq import Torchdiffeq

__all__ = ["Euler", "ImplicitEuler", "SemiImplicitEuler", "Step", "Strang", "Torchdiffeq"]
