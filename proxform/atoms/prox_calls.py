"""How one compiled loop calls the prox of any atom: by its address, so that the loop is compiled only once.

Such a prox is a kernel (data, v, step, width) → x, where `data` holds the atom's arrays one after another.
"""

from functools import cache
from typing import Any

from proxform.arrays import Array
from proxform.kernels import Kernel


def _signature() -> Any:
    from numba import float64, int64

    return float64[::1](float64[::1], float64[::1], float64[::1], int64)


@cache
def address(prox: Kernel) -> int:
    arguments = _signature().args
    prox.dispatcher.compile(arguments)
    compiled = prox.dispatcher.overloads[arguments]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def call_prox(address: int, data: Array, v: Array, step: Array, width: int) -> Array:
    raise TypeError("An address can only be called from compiled code.")


@cache
def teach_numba_to_call() -> None:
    from numba import int64
    from numba.extending import intrinsic, overload

    inner = _signature()

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        types = inner.return_type, inner.args
        pointer = builder.inttoptr(arguments[0], context.call_conv.get_function_type(*types).as_pointer())
        status, result = context.call_conv.call_function(builder, pointer, *types, arguments[1:])
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result

    def call(context: Any, address: Any, data: Any, v: Any, step: Any, width: Any) -> Any:
        return inner.return_type(int64, *inner.args), generate

    native = intrinsic(call)
    overload(call_prox, strict=False)(
        lambda *_: lambda address, data, v, step, width: native(address, data, v, step, width)
    )
