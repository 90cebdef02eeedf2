"""Where in the user's program an operation was written, and by whom.

Whether a file is installed decides only which line a message quotes. It never decides an answer.
"""

import functools
import linecache
import os
import pathlib
import site
import sys
import sysconfig
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

_JAX = os.path.dirname(jax.__file__) + os.sep
_JAX_RANDOM = os.path.join(_JAX, "_src", "random")  # A module or a package, by version.
_JAX_SOLVERS = os.path.join(_JAX, "experimental"), os.path.join(_JAX, "_src", "scipy", "sparse")
_OURS = str(pathlib.Path(__file__).parents[2]) + os.sep
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
_LIBRARIES = (_JAX, _OURS, *(path + os.sep for path in _INSTALLED))

# The packages whose loops are numerical solvers. A trace cannot tell a solver's step control from a
# jump in the function that it is handed. So all other code counts as the user's, which can cost
# time but loses no jump.
_SOLVERS = ("diffrax", "equinox", "lineax", "optimistix")


class Frame(NamedTuple):
    path: str
    line: int
    function: str


def in_jax(path: str | None) -> bool:
    """JAX's solvers call the user's functions back, so they count as a library on top of it."""
    return path is not None and path.startswith(_JAX) and not path.startswith(_JAX_SOLVERS)


def in_jax_random(path: str | None) -> bool:
    return path is not None and path.startswith(_JAX_RANDOM)


def author(frames: Iterable[Frame]) -> str | None:
    """The file of the innermost call that is outside JAX, and is not the wrapper of `smooth`."""
    outside = (frame for frame in frames if not in_jax(frame.path))
    return next(
        (f.path for f in outside if not (in_glrjax(f.path) and f.function.endswith("scoped"))), None
    )


def in_glrjax(path: str | None) -> bool:
    return path is not None and path.startswith(_OURS)


def by_user(path: str | None) -> bool:
    """Whether a file belongs to the model, as against JAX, glrjax or a package of solvers."""
    solvers = (getattr(sys.modules.get(name), "__path__", ()) for name in _SOLVERS)
    folders = (_JAX, _OURS, *(folder + os.sep for folders in solvers for folder in folders))
    return path is not None and not path.startswith(folders)


def frames_of(equation: Any) -> list[Frame]:
    """The calls that led to an equation, innermost first."""
    traceback = equation.source_info.traceback
    frames = traceback.frames if traceback is not None else []
    return [Frame(frame.file_name, frame.line_num, frame.function_name) for frame in frames]


def user_line(frames: Iterable[Frame]) -> str | None:
    """The innermost line that is outside every library, and the library function that it calls.

    If the model itself is installed, its own outermost line. None if glrjax wrote the operation.
    """
    called, outermost = None, None
    for frame in frames:
        if not frame.path.startswith(_LIBRARIES):
            return _quote(frame.path, frame.line, called)
        if in_glrjax(frame.path) and not frame.path.startswith(_OURS + "_inputs"):
            break
        outermost = frame if by_user(frame.path) else outermost
        if frame.function.isidentifier() and not frame.function.startswith("_"):
            called = frame if not in_jax(frame.path) or in_jax_random(frame.path) else called
    return outermost and _quote(outermost.path, outermost.line, None)


@functools.lru_cache(maxsize=1024)
def _quote(path: str, line: int, called: Frame | None) -> str:
    text = linecache.getline(path, line).strip()
    quoted = f"{path}:{line}" + (f" (`{text}`)" if text else "")
    if called is None or called.path.startswith(_OURS):
        return quoted
    root = max((r for r in _LIBRARIES[2:] if called.path.startswith(r)), key=len, default=_JAX)
    package = called.path.removeprefix(root).split(os.sep)[0].removesuffix(".py")
    return f"{quoted}, in its call to {'jax.random' if in_jax(called.path) else package}"
