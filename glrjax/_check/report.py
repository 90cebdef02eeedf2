"""What `check` found."""

import dataclasses
import textwrap

_BULLET = textwrap.TextWrapper(100, "  - ", "    ", break_long_words=False, break_on_hyphens=False)


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """A short diagnosis.

    Attributes:
        switches: The jumps and kinks found, with their source lines.
        methods: For each derivative, the estimator taken and why.
        problems: What makes the result or its error bar doubtful, each with a remedy.
        candidates: The estimators of the gradient that were measured, the best first.

    Examples:
        >>> report = glr.Report(switches=(), methods=(), problems=("Too few samples.",))
        >>> report.ok
        False
    """

    switches: tuple[str, ...]
    methods: tuple[str, ...]
    problems: tuple[str, ...]
    candidates: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    def __repr__(self) -> str:
        lines = []
        for title in ("switches", *["candidates"] * bool(self.candidates), "methods", "problems"):
            items = getattr(self, title)
            lines.append(f"{title.capitalize()}:" + " none found" * (not items))
            lines += map(_BULLET.fill, items)
        return "\n".join(lines)
