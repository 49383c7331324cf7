"""Solvers by name, and the default one."""

import functools
import re
from collections.abc import Callable
from typing import Any, cast

from shifr import checks
from shifr.errors import ArgumentError
from shifr.solvers.steppers import runge_kutta
from shifr.solvers.steppers.baoab import BAOAB
from shifr.solvers.steppers.base import Stepper, check_stepper
from shifr.solvers.steppers.chebyshev import Chebyshev
from shifr.solvers.steppers.euler import Euler, SemiImplicitEuler
from shifr.solvers.steppers.implicit import ImplicitEuler
from shifr.solvers.steppers.optimizer import Optimizer
from shifr.solvers.steppers.runge_kutta import RungeKutta
from shifr.solvers.steppers.strang import Strang
from shifr.solvers.steppers.torchdiffeq import ADAPTIVE, METHODS, Torchdiffeq
from shifr.solvers.steppers.trbdf2 import TRBDF2

#: A stepper, its name, or a class or function that makes one from dt.
Solver = Stepper | str | Callable[[float], Stepper]
_OURS: dict[str, Callable[[float], Stepper]] = {
    "euler": Euler,
    "semi-implicit-euler": SemiImplicitEuler,
    "strang": Strang,
    "baoab": BAOAB,
    "implicit-euler": ImplicitEuler,
    "classical-rk4": runge_kutta.classical,
    "adam": functools.partial(Optimizer, "Adam"),
    "adagrad": functools.partial(Optimizer, "Adagrad"),
}
#: Those with error control.
_CONTROLLED: dict[str, Callable[..., Stepper]] = {"chebyshev": Chebyshev, "tr-bdf2": TRBDF2, "tsit5": runge_kutta.tsit5}
NAMES = (*_OURS, *(name for name in METHODS if name not in _OURS), "default", *_CONTROLLED)
_SPELLINGS = {re.sub("[-_]", "", known): known for known in NAMES} | {"semiimplicit": "semi-implicit-euler"}


def canonical(name: str) -> str:
    """The entry of `NAMES` that `name` spells, with any letter case and punctuation."""
    return _SPELLINGS.get(re.sub("[-_ ]", "", name).casefold()) or checks.choice("solver", name, NAMES)


def is_adaptive(name: str) -> bool:
    return canonical(name) in (*ADAPTIVE, *_CONTROLLED, "default")


def resolve(solver: Solver | None, dt: float | None = None, **options: Any) -> Stepper:
    """A stepper from a name, None or a stepper. A fixed one's name, class or maker takes `dt`."""
    if dt is not None and callable(solver) and (isinstance(solver, type) or not hasattr(solver, "step")):
        solver = solver(dt)
    if not isinstance(solver, str | None):
        stepper = cast(Stepper, solver)
        check_stepper(stepper)
        return stepper
    name = canonical(solver or "default")
    if name == "default":
        return Torchdiffeq("bosh3", **{"rtol": 1e-3, "atol": 1e-4, **options})
    if name in _CONTROLLED:
        checks.keys(f"option of {name}", options, ["rtol", "atol"])
        return _CONTROLLED[name](**options)
    if name not in _OURS:
        return Torchdiffeq(name, None if name in ADAPTIVE else dt, **options)
    if dt is None:
        kind = type(_OURS[name](1.0)).__name__
        first = {"RungeKutta": "a, b, c, ", "Optimizer": f'"{name}", '}.get(kind, "")
        raise ArgumentError(f"{name} needs a step size: pass solver={kind}({first}dt=0.1).")
    if options:
        raise ArgumentError(f"{name} takes a fixed step, so {', '.join(options)} would not be used.")
    return _OURS[name](dt)


def name_of(stepper: Stepper) -> str:
    """A short label for tables and figures."""
    ours: dict[object, str] = {kind: name for name, kind in (_OURS | _CONTROLLED).items()}
    if isinstance(stepper, RungeKutta):
        shipped = {runge_kutta.classical(1.0).a: "classical-rk4", runge_kutta.tsit5().a: "tsit5"}
        return shipped.get(stepper.a, "runge-kutta")
    if isinstance(stepper, Optimizer):
        return getattr(stepper.kind, "__name__", "optimizer").casefold()
    if isinstance(stepper, Torchdiffeq):
        return "torchdiffeq-euler" if stepper.method == "euler" else stepper.method
    return ours.get(type(stepper), type(stepper).__name__)
