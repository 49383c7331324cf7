"""Machine code from plain torch, through LLVM, with no compiler to install. It imports nothing else of shifr's.

    torch ──recording──▶ tape ──lowering──▶ graph ──schedule──▶ stages ──program──▶ LLVM ──machine──▶ cached code

`Function` is the way in, and `primitives` has the little that recorded code needs beside torch.
"""

from shifr.compiler.comparison import difference
from shifr.compiler.errors import NotYetError, Refusal, SizeRefusal
from shifr.compiler.function import ENABLED, OBSTACLE, Function, as_tensor, first_argument
from shifr.compiler.generator import Generator
from shifr.compiler.live import Contents, Live, present_live
from shifr.compiler.primitives import (
    Distances,
    draws,
    floor,
    for_user,
    identity,
    is_differentiating,
    is_recording,
    is_refused,
    is_unknown,
    part,
    repeat,
    require,
    require_within,
    select,
    watched,
    when,
    without_pair_arrays,
)
from shifr.compiler.recent import Recent
from shifr.compiler.record.derivatives import NotCompiledError, are_hooked, as_leaves, pull_back
from shifr.compiler.record.prologue import ChangedError
from shifr.compiler.repeating import Repeated, Stream, run_repeatedly
from shifr.compiler.runtime import Executable
from shifr.compiler.scalars import plain
from shifr.compiler.watch.origins import is_users
from shifr.compiler.watch.survey import Survey, place_of
from shifr.compiler.weak import Method
from shifr.compiler.write.passes import work_of_pairs

__all__ = [
    "ENABLED",
    "OBSTACLE",
    "ChangedError",
    "Contents",
    "Distances",
    "Executable",
    "Function",
    "Generator",
    "Live",
    "Method",
    "NotCompiledError",
    "NotYetError",
    "Recent",
    "Refusal",
    "Repeated",
    "SizeRefusal",
    "Stream",
    "Survey",
    "are_hooked",
    "as_leaves",
    "as_tensor",
    "difference",
    "draws",
    "first_argument",
    "floor",
    "for_user",
    "identity",
    "is_differentiating",
    "is_recording",
    "is_refused",
    "is_unknown",
    "is_users",
    "part",
    "place_of",
    "plain",
    "present_live",
    "pull_back",
    "repeat",
    "require",
    "require_within",
    "run_repeatedly",
    "select",
    "watched",
    "when",
    "without_pair_arrays",
    "work_of_pairs",
]
