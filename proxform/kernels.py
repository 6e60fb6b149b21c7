"""The decorator that turns a loop into a compiled kernel."""

import functools
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILE_SECONDS: list[float] = []  # for each kernel so far, so that a comparison can leave them out
_HELPERS: list[Callable[..., Any]] = []  # that Numba has not been told of yet


def kernel(loop: Function, liberties: tuple[str, ...] = ("contract",)) -> Function:
    """Compile `loop` with Numba at its first call, so that importing the package compiles nothing.

    Of the fast-math liberties only fused multiply-add is safe everywhere: others break infinite bounds.
    """
    compiled = None

    @functools.wraps(loop)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            started = time.perf_counter()
            compiled = _compile(loop, arguments, liberties)
            COMPILE_SECONDS.append(time.perf_counter() - started)
        return compiled(*arguments)

    return cast(Function, call)


def summing_kernel(loop: Function) -> Function:
    """A kernel that may add in any order, which lets its sums use vector instructions."""
    return kernel(loop, ("contract", "reassoc"))


def helper(function: Function) -> Function:
    """A function that the kernels of its own file may call."""
    _HELPERS.append(function)
    return function


def _compile(loop: Callable[..., Any], arguments: tuple[Any, ...], liberties: tuple[str, ...]) -> Any:
    import numba.extending

    options = {"nogil": True, "error_model": "numpy", "fastmath": set(liberties)}
    if numba.config.DISABLE_JIT:
        return loop
    for function in _HELPERS[:]:
        numba.extending.register_jitable(error_model="numpy", fastmath={"contract"}, forceinline=True)(
            function
        )
    _HELPERS.clear()
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # no folder to cache in is writable
        compiled = numba.njit(**options)(loop)
    _survive_failures(compiled._cache)
    compiled.compile(tuple(map(numba.typeof, arguments)))
    return compiled


def _survive_failures(cache: Any) -> None:
    """A damaged cache is emptied, and a full disk only means that nothing is cached."""

    def guarded(action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                cache.flush()
            return None

    for name in ("load_overload", "save_overload"):
        setattr(cache, name, functools.partial(guarded, getattr(cache, name)))
