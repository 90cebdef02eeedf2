"""What the calls around an equation say about it."""

import dataclasses
import itertools
from typing import Any

from ..._inputs import DRAW
from .. import primitives
from ..graph import Source
from . import sources
from .fingerprints import is_marked

# For each primitive that only calls a function, the parameter that holds the function.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "composite": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_vmap_call": "call",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


@dataclasses.dataclass(frozen=True)
class Context:
    """
    Attributes:
        reading: Whether the graph is to be searched for switches. If not, it only has to compute
            the same values, and the costly look at each equation's traceback is skipped.
        keep_rules: Whether a function with a derivative rule stays one operation.
        keep_counts: Whether the samplers of counts, which are long, stay one operation each.
        opens: Whether calls and loops are looked into at all.
        cached: Whether this is inside a library's `jit`, whose trace is reused, so that its
            tracebacks lead to whoever called it first.
    """

    source: Source = Source("the statistic's own threshold")
    reading: bool = True
    assumed_smooth: bool = False
    keep_rules: bool = False
    cached: bool = False
    keep_counts: bool = False
    opens: bool = True

    def of(self, equation: Any) -> "Context":
        """The context of an equation that stands in this one."""
        if not self.reading:
            return self
        frames = sources.frames_of(equation)
        if (info := _callee_info(equation)) is not None and sources.in_jax(info.func_filename):
            frames.insert(0, sources.Frame(info.func_filename, 0, info.func_name))
        of_jax = list(itertools.takewhile(lambda frame: sources.in_jax(frame.path), frames))
        samplers = {frame.function for frame in of_jax if sources.in_jax_random(frame.path)}
        called = {frame.function for frame in of_jax} - samplers
        marked = is_marked(equation)

        source = self.source._replace(samplers=self.source.samplers | samplers)
        source = source._replace(interpolates=source.interpolates or "_interp" in called)
        if not self.cached:
            line = sources.user_line(frames) or source.line
            source = source._replace(line=line, by_user=sources.by_user(sources.author(frames)))
        return dataclasses.replace(
            self,
            source=source,
            assumed_smooth=self.assumed_smooth
            or marked
            or bool(called & primitives.SMOOTH_FUNCTIONS),
            keep_rules=self.keep_rules
            or marked
            or bool(called & primitives.SMOOTH_ELEMENTWISE_FUNCTIONS),
        )

    def within(self, equation: Any) -> "Context":
        """The context of the equations inside this one, whose own context this is."""
        info = _callee_info(equation) if self.reading else None
        if info is None or equation.primitive.name != "jit":
            return self
        source = self.source._replace(in_input=self.source.in_input or info.func_name == DRAW)
        return dataclasses.replace(self, source=source, cached=sources.in_jax(info.func_filename))


# For graphs whose switches are of no interest: with derivative rules kept, and without.
VERBATIM = Context(Source(), reading=False, assumed_smooth=True, keep_rules=True, keep_counts=True)
INLINED = Context(Source(), reading=False, assumed_smooth=True)


def _callee_info(equation: Any) -> Any:
    callee = equation.params.get(CALLS.get(equation.primitive.name))
    return getattr(getattr(callee, "jaxpr", callee), "debug_info", None)
