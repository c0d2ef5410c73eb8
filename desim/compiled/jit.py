"""Decorators for numba code, with a cache that cannot go stale."""

from __future__ import annotations

import contextlib
import enum
import hashlib
import pickle
import sys
import types
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import infer_global

Function = TypeVar("Function", bound=Callable[..., Any])

# With numba's runtime on, every array that is passed costs two atomic operations.
_LEAN = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_COMPILED: dict[Any, Any] = {}


def inlined(function: Function) -> Function:
    """A helper for compiled code, merged into its callers. It cannot allocate."""
    return _helper(function, forceinline=True)


def outlined(function: Function) -> Function:
    """Like ``inlined``, but called: for what is large or seldom run."""
    return _helper(function, forceinline=False)


def kernel(
    function: Callable[..., Any] | None = None, *, allocates: bool = True
) -> Any:
    """Compile an entry point that releases the GIL and is cached on disk.

    With ``allocates=False`` it cannot make arrays, and counts no references.
    """
    if function is None:
        return lambda function: kernel(function, allocates=allocates)
    # numba watches only the entry point's own file. The name is part of its cache
    # key, so a digest there makes it watch the files of the helpers too.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    compiled = _njit(function, nogil=True, **{**_LEAN, "_nrt": allocates})
    with contextlib.suppress(RuntimeError):  # nowhere to write: compile every time
        compiled._cache = _Cache(function)  # as `enable_caching` does
    return compiled


def direct(function: Any, *arguments: Any) -> Any:
    """A kernel's machine code for arguments like these, which skips checking them.

    Later arguments must have the same types, dimensions and layouts.
    """
    if function not in _COMPILED:
        _COMPILED[function] = function.compile(tuple(map(numba.typeof, arguments)))
    return _COMPILED[function]


class _Cache(FunctionCache):
    """numba's cache on disk, except that a file it cannot use only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Checksummed(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle may raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


class _Checksummed:
    """numba's cache files, with a checksum: damaged machine code would crash the process."""

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        checksum, content = self._files.load(key) or (None, b"")
        return pickle.loads(content) if zlib.crc32(content) == checksum else None


class _HelperLibrary(JITCodeLibrary):
    """Keeps a helper's code for the kernels to link, and makes no machine code of it.

    numba would optimise and assemble every helper with all that it calls, though only
    the copy inside a kernel ever runs. That is most of the time of a compilation.
    """

    def _optimize_final_module(self) -> None:
        self._linkable = self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                self._linkable.get_function(function.name).linkage = "linkonce_odr"
                function.linkage = "internal"  # unused, so the optimiser drops it
        super()._optimize_final_module()

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._linkable


class _HelperCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _HelperLibrary(codegen, func.__qualname__)
        return super().compile_extra(func)


def _njit(function: Callable[..., Any], **options: Any) -> Any:
    """As ``numba.njit``, even under ``NUMBA_DISABLE_JIT``.

    That setting is for debugging the user's own functions. Ours cannot run as Python.
    """
    with _jit_enabled():
        compiled = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:
        compiled.compile = _jit_enabled()(compiled.compile)
    return compiled


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


def _helper(function: Function, forceinline: bool) -> Function:
    """As ``register_jitable``, but not compiled anew for each kind of caller."""
    options = {**_LEAN, "forceinline": forceinline, "no_cpython_wrapper": True}
    compiled = _njit(function, pipeline_class=_HelperCompiler, **options)
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template([*map(_plain, args)], kws)
    infer_global(function, numba.types.Dispatcher(compiled))
    vars(function)["compiled"] = compiled  # its type holds only a weak reference
    return function


def _plain(kind: Any) -> Any:
    """One type for all signed integers and constants, so that one version serves."""
    signed = isinstance(kind, numba.types.Integer) and kind.signed
    return numba.int64 if signed else kind


def _digest(root: str) -> str:
    """A digest of a module and of the compiled modules that it uses, at any depth.

    It covers their source, and their constants, which may come from any other file.
    """
    found, unread = {root, __name__}, [root]
    while unread:
        for value in list(vars(sys.modules[unread.pop()]).values()):
            is_module = isinstance(value, types.ModuleType)
            name = value.__name__ if is_module else getattr(value, "__module__", "")
            ours = is_module and value.__name__.startswith(("desim.", "surrogate."))
            if name not in found and (ours or _holds_helpers(name)):
                found.add(name)
                unread.append(name)
    digest = hashlib.blake2b(digest_size=6)
    for module in sorted(found):
        with contextlib.suppress(AttributeError, OSError, TypeError):  # no source
            digest.update(Path(sys.modules[module].__file__ or "").read_bytes())
        for name, value in list(vars(sys.modules[module]).items()):
            if not name.startswith("__") and (constant := _constant(value)) is not None:
                digest.update(f"{name} {constant!r}".encode())
    return digest.hexdigest()


def _constant(value: Any) -> Any:
    """What numba would compile in for a global; None if that is nothing, or code."""
    if isinstance(value, np.ndarray):
        content = hashlib.blake2b(value.tobytes()).hexdigest()
        return None if value.dtype.hasobject else (value.dtype, value.shape, content)
    if isinstance(value, tuple):
        return [_constant(item) for item in value]
    if isinstance(value, enum.EnumType):
        members: Any = value.__members__
        return {name: _constant(each.value) for name, each in members.items()}
    if isinstance(value, type):
        return value._fields if hasattr(value, "_asdict") else None  # type: ignore[attr-defined]
    plain = int | float | complex | str | bytes | np.generic | np.dtype
    return value if isinstance(value, plain) else None


def _holds_helpers(name: Any) -> bool:
    members = vars(sys.modules[name]) if name in sys.modules else {}
    return any(members.get(d.__name__) is d for d in (inlined, outlined, kernel))
