"""A snapshot of a Python callable, together with the variables and objects that it can read.

`copy.deepcopy` leaves a function's closure and globals shared, and so does cloudpickle for any
function that can be imported. Here pickle walks the data, and each function of the user's is taken
apart. Classes, modules, libraries' functions, large arrays and whatever cannot be pickled stay
shared.
"""

import copyreg
import dis
import importlib
import io
import marshal
import pickle
import sys
import sysconfig
from collections.abc import Callable
from functools import lru_cache
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np
import pennylane as qml

#: A copy of one of these would repeat earlier circuits, and their snapshots with them.
_CIRCUIT_TYPES = (qml.QNode, qml.devices.Device, qml.operation.Operator, qml.tape.QuantumScript)

#: The objects of these packages are handles, which a copy would break.
_HANDLE_PACKAGES = {"concurrent", "distributed", "multiprocessing", "queue", "threading"}

#: Those of the others here are immutable.
_SHARED_PACKAGES = {*_HANDLE_PACKAGES, "autograd", "jax", "jaxlib", "numba"}

#: A function that calls one of these reads state that its code does not name.
_UNSEEN_READS = {"eval", "exec", "globals", "open"}

#: A larger array, such as a data set, would cost more to copy at each call than most circuits do.
_MAX_ARRAY_BYTES = 8 * 2**20

_PROTOCOL = 4


@lru_cache(maxsize=1024)
def _is_library(module_name: str | None) -> bool:
    """Say whether a module is Python's own or an installed one, and so holds no user's state."""
    if module_name in sys.builtin_module_names:
        return True
    path = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    installed = "-packages" in path or path.startswith(sysconfig.get_path("stdlib"))
    return installed and module_name != "__main__"


@lru_cache(maxsize=1024)
def _global_names(code: CodeType) -> tuple[str, ...]:
    reads = ("LOAD_GLOBAL", "LOAD_NAME")
    names = [each.argval for each in dis.get_instructions(code) if each.opname in reads]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return (*names, *(name for each in inner for name in _global_names(each)))


def _is_large_array(value: Any) -> bool:
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):  # A slice is pickled with all that it views.
        dense = value.layout is torch.strided
        return dense and value.untyped_storage().nbytes() > _MAX_ARRAY_BYTES
    return isinstance(value, np.ndarray) and value.nbytes > _MAX_ARRAY_BYTES


# The functions by which pickle rebuilds what `_Pickler` took apart. A function or a cell is made
# first and filled later, since it may refer to itself.


def _shared(index: int) -> NoReturn:
    raise NotImplementedError("`_Unpickler` puts its list of shared objects in this one's place.")


def _new_globals(module_name: str) -> dict[str, object]:
    return dict(getattr(sys.modules.get(module_name), "__dict__", {}))


def _fill_function(function: FunctionType, state: tuple[Any, ...]) -> None:
    variables, function.__defaults__, function.__kwdefaults__, function.__dict__ = state
    function.__globals__.update(variables)


def _fill_cell(cell: CellType, state: tuple[object]) -> None:
    (cell.cell_contents,) = state


class _Globals:
    """Stands for the globals of one module, so that its functions' copies share theirs too."""

    def __init__(self, module_name: str) -> None:
        self.module_name = module_name

    def __reduce__(self) -> tuple[object, ...]:
        return _new_globals, (self.module_name,)


class _Pickler(pickle.Pickler):
    """Pickles functions by value, and lists in `shared` what it does not pickle."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, _PROTOCOL)
        self.shared: list[object] = []
        self.complete = self.portable = True
        self._globals: dict[int, _Globals] = {}

    def _share(self, value: object, *, constant: bool) -> tuple[object, ...]:
        self.complete &= constant
        self.shared.append(value)
        return _shared, (len(self.shared) - 1,)

    def _function(self, function: FunctionType) -> tuple[object, ...]:
        scope, code = function.__globals__, function.__code__
        module_name = scope.get("__name__", "")
        if module_name == __name__ or _is_library(module_name):
            return self._share(function, constant=not function.__closure__)
        stand_in = self._globals.setdefault(id(scope), _Globals(module_name))
        variables = {name: scope[name] for name in _global_names(code) if name in scope}
        self.complete &= _UNSEEN_READS.isdisjoint(_global_names(code))
        parts = code, stand_in, function.__name__, None, function.__closure__
        state = variables, function.__defaults__, function.__kwdefaults__, vars(function)
        return _new_function, parts, state, None, None, _fill_function

    def reducer_override(self, value: Any) -> Any:
        if value is _shared or isinstance(value, np.generic):
            return NotImplemented
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return _new_method, (value.__func__, value.__self__)
        if isinstance(value, CellType):
            try:
                return _new_cell, (), (value.cell_contents,), None, None, _fill_cell
            except ValueError:  # The variable has no value yet.
                return self._share(value, constant=False)
        if isinstance(value, ModuleType):
            return self._share(value, constant=_is_library(value.__name__))
        if isinstance(value, type):
            return self._share(value, constant=_is_library(value.__module__))
        if isinstance(value, CodeType) or type(value) in (object, *copyreg.dispatch_table):
            return self._share(value, constant=True)
        package = type(value).__module__.partition(".")[0]
        if isinstance(value, _CIRCUIT_TYPES) or package in _SHARED_PACKAGES:
            self.portable &= package not in _HANDLE_PACKAGES
            return self._share(value, constant=False)
        if _is_large_array(value):
            return self._share(value, constant=False)
        try:
            reduced = value.__reduce_ex__(_PROTOCOL)
        except Exception:  # Such as a lock or an open file. A class may raise what it likes here.
            self.portable = False
            return self._share(value, constant=False)
        if isinstance(reduced, str):
            return self._share(value, constant=_is_library(getattr(value, "__module__", None)))
        return reduced


# Python's types of functions, methods and cells cannot be pickled by name, but these can.


def _new_function(*parts: Any) -> FunctionType:
    return FunctionType(*parts)


def _new_method(function: Callable[..., object], instance: object) -> MethodType:
    return MethodType(function, instance)


def _new_cell() -> CellType:
    return CellType()


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, shared: list[object]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _shared.__name__):
            return self._shared.__getitem__
        return super().find_class(module, name)


class _Portable:
    """Lets an ordinary pickler take a module or a code object."""

    def __init__(self, value: ModuleType | CodeType) -> None:
        self.value = value

    def __reduce__(self) -> tuple[object, ...]:
        if isinstance(self.value, ModuleType):
            return importlib.import_module, (self.value.__name__,)
        return marshal.loads, (marshal.dumps(self.value),)


class Snapshot:
    """A callable as it is now, from which a copy can be made after its variables have changed.

    A snapshot can be pickled, even if the callable is a lambda, unless that reads what cannot be.

    Attributes:
        complete: Whether it has met nothing of the user's that it had to leave shared.
        token: A number that equal snapshots of one callable have in common.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        call = type(function).__call__
        if isinstance(call, FunctionType):  # So that the globals of that method are taken too.
            function = MethodType(call, function)
        file = io.BytesIO()
        pickler = _Pickler(file)
        try:
            pickler.dump(function)
            self._data, self._shared = file.getvalue(), pickler.shared
        except (pickle.PicklingError, RuntimeError):  # Too deep, or changed by another thread.
            self._data, self._shared, pickler.complete = b"", [function], False
        self.complete = pickler.complete
        self._fallback = None if pickler.portable else function
        self.token = hash((self._data, *map(id, self._shared)))

    def restore(self) -> Any:
        """Return a copy of the callable as it was. Only what stays shared can have changed."""
        return _Unpickler(self._data, self._shared).load() if self._data else self._shared[0]

    def __getstate__(self) -> dict[str, object]:
        if self._fallback is not None:  # It reads a lock, say, so pickle can only take its name.
            return vars(self) | {"_data": b"", "_shared": [self._fallback]}
        shared = [_Portable(x) if isinstance(x, ModuleType | CodeType) else x for x in self._shared]
        return vars(self) | {"_shared": shared}
