"""Machine code from formulas, through LLVM, with no compiler to install.

A formula is run once on `graph.Symbol`s. `program` writes the graph that results as loops, in which each particle has
a SIMD lane, and `machine` compiles them.
"""

import os

#: False under NUMBA_DISABLE_JIT=1. torch then does all the work.
ENABLED = os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")
