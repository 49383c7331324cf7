"""Particle-based variational inference as differential equations.

Names are imported on first use, so that the command line starts without loading torch.
"""

import gc
import importlib
import os
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from shifr import forks as _forks  # noqa: F401  # notes now which process this is
from shifr import moved as _moved  # noqa: F401

if os.path.isfile(os.path.join(__path__[0], "solvers")):  # git on Windows checks the links out as text files
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from shifr import solvers as solvers
    from shifr import targets as targets
    from shifr.diagnostics import ess as ess
    from shifr.diagnostics import ksd as ksd
    from shifr.diagnostics import moments as moments
    from shifr.diagnostics import w2 as w2
    from shifr.energies import Discrepancy as Discrepancy
    from shifr.energies import Interaction as Interaction
    from shifr.energies import Internal as Internal
    from shifr.energies import Potential as Potential
    from shifr.errors import BudgetError as BudgetError
    from shifr.errors import DivergenceError as DivergenceError
    from shifr.errors import ShifrError as ShifrError
    from shifr.errors import ShifrWarning as ShifrWarning
    from shifr.errors import StiffnessError as StiffnessError
    from shifr.flow import Flow as Flow
    from shifr.kernels import IMQ as IMQ
    from shifr.kernels import RBF as RBF
    from shifr.metrics import KalmanWasserstein as KalmanWasserstein
    from shifr.metrics import Stein as Stein
    from shifr.metrics import Wasserstein as Wasserstein
    from shifr.particles import Particles as Particles
    from shifr.reactions import DuplicateKill as DuplicateKill
    from shifr.reactions import Reweight as Reweight
    from shifr.smoothings import GFSD as GFSD
    from shifr.smoothings import KSDD as KSDD
    from shifr.smoothings import Blob as Blob
    from shifr.smoothings import Functional as Functional
    from shifr.smoothings import Langevin as Langevin
    from shifr.solvers.fitting.fit import fit as fit
    from shifr.solvers.fitting.posterior import Posterior as Posterior
    from shifr.solvers.integration.driver import solve as solve
    from shifr.solvers.integration.events import Event as Event
    from shifr.solvers.integration.explanation import explain as explain
    from shifr.solvers.integration.integrator import Integrator as Integrator
    from shifr.solvers.integration.prepared import prepare as prepare
    from shifr.solvers.loading import load as load
    from shifr.solvers.methods import gad_pvi as gad_pvi
    from shifr.solvers.solution import Solution as Solution
    from shifr.system import System as System
    from shifr.targets.base import Target as Target
    from shifr.targets.model import Model as Model
    from shifr.targets.programs import Param as Param

_NAMES = {
    "diagnostics": "ess ksd moments w2",
    "energies": "Discrepancy Interaction Internal Potential",
    "errors": "BudgetError DivergenceError ShifrError ShifrWarning StiffnessError",
    "flow": "Flow",
    "kernels": "IMQ RBF",
    "metrics": "KalmanWasserstein Stein Wasserstein",
    "particles": "Particles",
    "reactions": "DuplicateKill Reweight",
    "smoothings": "Blob Functional GFSD KSDD Langevin",
    "solvers.integration.driver": "solve",
    "solvers.integration.events": "Event",
    "solvers.integration.explanation": "explain",
    "solvers.fitting.fit": "fit",
    "solvers.fitting.posterior": "Posterior",
    "solvers.integration.integrator": "Integrator",
    "solvers.integration.prepared": "prepare",
    "solvers.loading": "load",
    "solvers.methods": "gad_pvi",
    "solvers.solution": "Solution",
    "system": "System",
    "targets.base": "Target",
    "targets.model": "Model",
    "targets.programs": "Param",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted([*_HOMES, "solvers", "targets"])


def _import(module: str) -> ModuleType:
    """Import a module with the garbage collector paused.

    It would walk all of torch, which takes as long as the import itself.
    """
    if f"shifr.{module}" in sys.modules or not gc.isenabled():
        return importlib.import_module(f"shifr.{module}")
    gc.disable()
    try:
        return importlib.import_module(f"shifr.{module}")
    finally:
        gc.enable()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import(_HOMES[name]), name)
    if name in __all__:
        return _import(name)
    raise AttributeError(f"module 'shifr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
