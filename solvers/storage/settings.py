"""Flows and solvers as plain data, for a solution's record."""

import dataclasses
import numbers

import torch

from shifr.particles import Particles
from shifr.system import System
from shifr.targets import Annealed
from shifr.targets.base import Target

#: What says how a stepper works, and differs between releases.
_NO_SETTINGS = ("traceable", "adds_noise", "keeps_memory", "consistent")


def describe(part: object) -> object:
    """What JSON can hold of a part: its type and fields, and of a function only the name."""
    if isinstance(part, bool | str | None):
        return part
    if isinstance(part, numbers.Real):
        return int(part) if isinstance(part, numbers.Integral) else float(part)
    if isinstance(part, torch.Tensor):
        return part.item() if part.numel() == 1 else f"tensor{tuple(part.shape)}"
    if isinstance(part, list | tuple):
        return [describe(item) for item in part]
    if isinstance(part, Annealed):
        fields: dict[str, object] = {"target": part.target, "beta": part.beta, "base": part.base}
    elif isinstance(part, Particles):
        fields = {"x": part.x}
    elif isinstance(part, System) and not dataclasses.is_dataclass(part):
        fields = {"drift": part.drift, "noise": part.noise}
    elif isinstance(part, Target):
        fields = {"dim": part.dim, "batch_size": getattr(part, "batch_size", None)}
    elif dataclasses.is_dataclass(part) and not isinstance(part, type):
        fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    elif hasattr(part, "__name__"):
        return f"function {part.__name__}"
    else:
        public = {name: getattr(part, name, None) for name in dir(part) if not name.startswith("_")}
        fields = {name: value for name, value in public.items() if isinstance(value, numbers.Real | str)}
    return {"type": type(part).__name__, **{name: describe(value) for name, value in fields.items()}}


def differences(old: object, new: object, name: str = "") -> list[str]:
    """The settings that differ, in words."""
    if isinstance(old, dict) and isinstance(new, dict) and old.get("type") == new.get("type"):
        keys = [key for key in dict.fromkeys([*old, *new]) if key not in _NO_SETTINGS]
        return [line for key in keys for line in differences(old.get(key), new.get(key), f"{name}.{key}")]
    old, new = (side.get("type") if isinstance(side, dict) else side for side in (old, new))
    return [] if old == new else [f"{name.lstrip('.')} was {old!s:.60} and is now {new!s:.60}"]
