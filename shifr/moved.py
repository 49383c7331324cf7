"""Modules that a release had under another path still import from there."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "codegen": "compiler",
    "compiled": "compiler",
    "compiled.densities": "targets.polynomials",
    "compiled.forks": "forks",
    "compiled.jit": "irregular",
    "compiled.lanes": "compiler.native.llvm",
    "compiled.network": "targets.network",
    "compiled.products": "compiler.lower.linalg",
    "compiled.short_range": "pairwise.short_range",
    "compiled.sums": "compiler.write.tiles",
    "compiled.threads": "compiler.native.pool",
    "compiler.access": "compiler.write.access",
    "compiler.approximations": "compiler.write.approximations",
    "compiler.aten": "compiler.lower.aten",
    "compiler.bands": "compiler.plan.bands",
    "compiler.cache": "compiler.native.cache",
    "compiler.copies": "compiler.watch.guards",
    "compiler.decompositions": "compiler.record.decompositions",
    "compiler.derivatives": "compiler.record.derivatives",
    "compiler.elementary": "compiler.write.elementary",
    "compiler.fence": "compiler.record.boundary",
    "compiler.graph": "compiler.simplify.graph",
    "compiler.indexing": "compiler.lower.indexing",
    "compiler.interpreter": "compiler.simplify.interpreter",
    "compiler.linalg": "compiler.lower.linalg",
    "compiler.llvm": "compiler.native.llvm",
    "compiler.loops": "compiler.write.loops",
    "compiler.lowering": "compiler.lower.lowering",
    "compiler.machine": "compiler.native.machine",
    "compiler.masks": "compiler.lower.masks",
    "compiler.nodes": "compiler.simplify.graph",
    "compiler.passes": "compiler.write.passes",
    "compiler.planes": "compiler.plan.planes",
    "compiler.pool": "compiler.native.pool",
    "compiler.printer": "compiler.simplify.printer",
    "compiler.profiles": "compiler.simplify.profiles",
    "compiler.program": "compiler.write.program",
    "compiler.purity": "compiler.watch.watcher",
    "compiler.recording": "compiler.record.recording",
    "compiler.routines": "compiler.write.routines",
    "compiler.sampling": "compiler.write.sampling",
    "compiler.schedule": "compiler.plan.schedule",
    "compiler.sharing": "compiler.write.sharing",
    "compiler.special": "compiler.lower.special",
    "compiler.stand_ins": "compiler.record.stand_ins",
    "compiler.surroundings": "compiler.watch.reach",
    "compiler.table": "compiler.write.table",
    "compiler.tape": "compiler.lower.tape",
    "compiler.tiles": "compiler.write.tiles",
    "compiler.verifier": "compiler.simplify.verifier",
    "compiler.views": "compiler.simplify.views",
    "compiler.windows": "compiler.simplify.windows",
    "experiments.animation": "experiments.output.animation",
    "experiments.datasets": "experiments.tasks.datasets",
    "experiments.figures": "experiments.output.figures",
    "experiments.paper.published": "experiments.tasks.published",
    "experiments.references": "experiments.tasks.references",
    "experiments.reports": "experiments.output.reports",
    "experiments.studies.convergence": "experiments.studies.convergence_order",
    "experiments.studies.cost": "experiments.studies.work_precision",
    "experiments.studies.firing": "experiments.studies.jump_bias",
    "experiments.studies.large_systems": "experiments.studies.mean_field_rate",
    "experiments.studies.step_limits": "experiments.studies.stability_map",
    "experiments.user_files": "experiments.tasks.user_files",
    "solvers.adjoint": "solvers.steppers.adjoint",
    "solvers.admission": "solvers.integration.validation",
    "solvers.archive": "solvers.storage.archive",
    "solvers.checkpoint": "solvers.integration.checkpoint",
    "solvers.clocks": "solvers.integration.clocks",
    "solvers.control": "solvers.integration.control",
    "solvers.driver": "solvers.integration.driver",
    "solvers.euler": "solvers.steppers.euler",
    "solvers.failure": "solvers.integration.failure",
    "solvers.field": "solvers.steppers.field",
    "solvers.fitting.climbing": "solvers.fitting.bfgs",
    "solvers.fitting.hamiltonian": "solvers.fitting.hmc",
    "solvers.fitting.landscape": "solvers.fitting.log_density",
    "solvers.fitting.regions": "solvers.fitting.variational",
    "solvers.fitting.scrutiny": "solvers.fitting.convergence",
    "solvers.fitting.settling": "solvers.fitting.particle_flow",
    "solvers.fitting.spreading": "solvers.fitting.importance",
    "solvers.implicit": "solvers.steppers.implicit",
    "solvers.integration.field": "solvers.steppers.field",
    "solvers.integration.randomness": "solvers.steppers.randomness",
    "solvers.integration.state": "solvers.carry",
    "solvers.integrator": "solvers.integration.integrator",
    "solvers.momentum": "solvers.steppers.momentum",
    "solvers.names": "solvers.steppers.names",
    "solvers.progress": "solvers.integration.progress",
    "solvers.randomness": "solvers.steppers.randomness",
    "solvers.settings": "solvers.storage.settings",
    "solvers.stepper": "solvers.steppers.base",
    "solvers.storage.checkpoint": "solvers.integration.checkpoint",
    "solvers.storage.loading": "solvers.loading",
    "solvers.strang": "solvers.steppers.strang",
    "solvers.torchdiffeq": "solvers.steppers.torchdiffeq",
    "targets.space": "equations",
}


class _Redirect:
    """An import finder, and its loader."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "shifr" and rest in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(f"shifr.{_MOVED[module.__name__.partition('.')[2]]}")


sys.meta_path.append(_Redirect())
