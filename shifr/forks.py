"""Whether this process is a fork, in which a thread pool that its parent started would abort or hang.

`import shifr` imports this module, so it imports nothing heavy.
"""

import os
import sys

_IMPORTED_BY = os.getpid()


def is_fork() -> bool:
    if os.getpid() != _IMPORTED_BY:
        return True
    # A child that was forked before it imported shifr is known only to multiprocessing.
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None:
        return False
    return bool(multiprocessing.get_start_method(allow_none=True) == "fork")
