"""The decorator that turns a loop into a compiled kernel."""

import functools
import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILE_SECONDS: list[float] = []  # for each kernel so far, so that a comparison can leave them out
KNOWN_NUMBAS = {(0, minor) for minor in range(61, 69)}  # have the private names of `_load_without_compiler`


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
            with _no_garbage_collection():
                compiled = _compile(loop, arguments, liberties)
            COMPILE_SECONDS.append(time.perf_counter() - started)
        return compiled(*arguments)

    return cast(Function, call)


def summing_kernel(loop: Function) -> Function:
    """A kernel that may add in any order, which lets its sums use vector instructions."""
    return kernel(loop, ("contract", "reassoc"))


def _compile(loop: Callable[..., Any], arguments: tuple[Any, ...], liberties: tuple[str, ...]) -> Any:
    import numba

    options = {"nogil": True, "error_model": "numpy", "fastmath": set(liberties)}
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # no folder to cache in is writable
        compiled = numba.njit(**options)(loop)
    else:
        if numba.version_info.short in KNOWN_NUMBAS:
            _load_without_compiler(compiled._cache)
    compiled.compile(tuple(map(numba.typeof, arguments)))
    return compiled


def _load_without_compiler(cache: Any) -> None:
    """Numba sets up its whole compiler before it reads a cache, though cached code needs only the runtime."""
    from numba.core.runtime import rtsys

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Importing Numba makes many objects and no garbage, and searching them takes a third of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
