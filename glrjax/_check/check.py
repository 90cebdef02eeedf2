"""Checks the conditions that GLR needs, which are hard to verify by hand."""

import collections
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree

from .._errors import ModelError
from .._methods import Automatic, Crossings
from .._statistics import (
    Choice,
    Request,
    Statistic,
    drive,
    identify,
    measured,
    prepare,
    typed_key,
    with_importance,
)
from . import comparing, symptoms
from .probing import Probe, probe
from .report import Report


def check(stat: Statistic, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Report:
    """Diagnose a statistic and its gradient at theta. It costs some tens of estimates.

    It looks for weights whose mean is not zero, tails too heavy for an error bar, near-singular
    Jacobians, too few samples near a jump, rounding, and draws from a key that never changes. It
    also compares the gradient with `Crossings` and with finite differences. A clean report is
    evidence, not proof.

    Args:
        stat: What to check, such as the result of `expectation`.
        theta: The parameters.
        key: One random key.
        *args: The model's further arguments.

    Returns:
        A `Report`. A model that is refused gives a report with that problem, and no error.

    Raises:
        TypeError: If `stat` is not a `Statistic`.

    Examples:
        >>> stat = glr.expectation(lambda t, z: z > t, glr.Normal(), method=glr.Pathwise())
        >>> glr.check(stat, 0.0, jax.random.key(0)).ok
        False
    """
    if not isinstance(stat, Statistic):
        raise TypeError(
            f"stat must be a Statistic, but is {stat!r}. Make one with glr.expectation."
        )
    stat, probes, problems = stat._with(mesh=None, progress=False), [], []
    choice = Choice()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            stat = with_importance(stat, theta, key, args)
            choice = measured(stat, theta, key, args)
            stat = stat._with(method=Automatic(choice.ranking[0])) if choice.figures else stat
            for problem in _examine(stat, theta, key, args, probes):
                problems.append(problem)
        except ModelError as error:
            problems.append(str(error))
        problems += [str(w.message) for w in caught if w.category is RuntimeWarning]

    counts = collections.Counter()
    for site in max((found.sites for found in probes), key=len, default=()):
        moved = " that theta moves" * ("theta" in site.moved_by)
        counts["jump" if site.jumps else "kink", moved, site.line] += site.size
    switches = [
        f"{n:,} {kind}{'s' * (n > 1)}{moved} at {line}" for (kind, moved, line), n in counts.items()
    ]
    methods = [f"For {_name(found)}: {found.description}; {found.reason}." for found in probes]
    methods += symptoms.importance(stat.importance)
    parts = switches, methods, problems, _candidates(choice)
    return Report(*(tuple(dict.fromkeys(items)) for items in parts))


def _candidates(choice: Choice) -> Iterator[str]:
    for figure in [*choice.figures, *filter(None, [choice.figures and choice.yardstick])]:
        best, variances = choice.figures[0], ", ".join(f"{x:.3g}" for x in figure.variances[:8])
        verdict = "chosen" if figure is best else f"{figure.over(best):.2g} times as long"
        verdict += " (biased, and one direction a leaf)" * (figure is choice.yardstick)
        name = figure.name.capitalize()
        yield f"{name}: variance {variances}; work {figure.work:,.0f}; {verdict}."


def _name(found: Probe) -> str:
    return "the derivative in " + " and ".join(found.wrt) if found.wrt else "the value"


def _examine(
    stat: Statistic, theta: PyTree, key: Any, args: tuple, probes: list[Probe]
) -> Iterator[str]:
    static, variables, constants = prepare(stat, theta, key, args)
    other_key, method = jax.random.fold_in(typed_key(key), 3), stat.options.method
    for wrt in [(), ("theta",)][: 1 + bool(variables["theta"])]:
        request = Request((wrt,), True)
        (estimate,), settings = drive(static, request, True, variables, constants)
        identified = identify(static, variables, constants)
        found = probe(identified, request, settings, variables, constants)
        probes += found
        for each in found:
            yield from symptoms.switches(each, stat.options.n_samples, method.biased)
            yield from symptoms.weights(each, _name(each))
            yield from symptoms.tails(each, _name(each))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            compared, rivals = (estimate, theta, other_key, args), []
            if any(each.wrt and each.sites for each in found) and method != Crossings():
                rivals += comparing.with_crossings(stat, wrt, *compared)
            if wrt:
                rivals += comparing.with_differences(stat, *compared)
        yield from rivals
