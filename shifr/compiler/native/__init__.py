"""LLVM, the cache of its machine code, and the threads that run it."""
