"""Machine code from plain torch, through LLVM."""
