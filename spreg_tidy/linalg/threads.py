"""Keep BLAS on one thread where its blocks are small.

numpy, scipy and cvxopt each bring a BLAS whose idle threads spin. On small blocks they slow each
other down, by ten times or more when the machine is busy.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    import cvxopt.cholmod  # noqa: F401  (each BLAS must be loaded before it can be found)
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread(small: bool = True) -> AbstractContextManager[Any]:
    return _controller().limit(limits=1) if small else nullcontext()
