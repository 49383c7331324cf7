"""From stages to a program in LLVM's assembly language."""
