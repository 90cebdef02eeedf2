"""Finds for each comparison an input of its own, in which it can be solved in closed form.

A route leads from a comparison back to one input, through operations that can be undone and whose
other operands do not depend on that input. With all other inputs fixed, the comparison then flips
at one value of that input at most.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._graph import Constants, Node, Pattern, moved, take_rows
from ..._inputs import DRAW, UNIFORM_DRAW
from ..discrete.chains import INVERSES
from ..editing import Editor
from .dependence import Dependence, Elements
from .sums import Terms, terms_of

_MONOTONE = ("expm1", "logistic", "sqrt", "tanh")
_BOUNDED = (*_MONOTONE, "exp", "max", "min")
_COPIES = ("convert_element_type", "copy", "stop_gradient")

# The search gives up on a longer route, and after visiting this many operations. Going into a loop
# or back one step of it counts as several.
_LONGEST, _MOST_VISITS, _STEP = 96, 1000, 16


class Link(NamedTuple):
    """An operation on a route, which of its operands the route follows, and any other operand."""

    op: str
    position: int = 0
    other: Elements | None = None
    drawn: bool = False  # Whether the other operand differs between runs.


class Route(NamedTuple):
    """One route for each of some elements, all through the same operations.

    Attributes:
        rows: Which of the elements.
        inputs: The input at the end of each route. None if no continuous input moves them.
        needs: For each, the other inputs that it depends on, as `Dependence.direct` has them.
        rests: Whether they may stay on a value that no continuous input moves, as a floor's do.
        stalls: Whether other continuous inputs could flip the comparison where its own does not
            move it, as behind a factor of zero.
    """

    rows: Int[np.ndarray, " rows"]
    inputs: Int[np.ndarray, " rows"] | None
    needs: Pattern
    links: tuple[Link, ...] = ()
    rests: bool = False
    stalls: bool = False


class Router:
    def __init__(self, editor: Editor):
        self._editor, self._known = editor, Constants(editor.graph.block)
        self.dependence, self._visits = Dependence(editor), 0

    def routes(self, node: Node, elements: Elements) -> list[Route] | None:
        """Those of a comparison's elements that have a switch. None if some have no route."""
        self._visits = 0
        routes = self._undo(node, elements, [0, 1], 0)
        return routes and [route for route in routes if route.inputs is not None]

    def _follow(self, elements: Elements, depth: int) -> list[Route] | None:
        editor, (var, _, index) = self._editor, elements
        rows, depth, self._visits = np.arange(len(index)), depth + 1, self._visits + 1
        if not len(index):
            return []
        if var in editor.draws or var not in editor.varying:
            nothing, rests = (
                Pattern((len(rows), editor.draws[0].size), dtype=bool),
                var not in editor.draws,
            )
            return [Route(rows, None if rests else index, nothing, rests=rests)]
        if depth > _LONGEST or self._visits > _MOST_VISITS:
            return None
        if (node := editor.producer.get(var)) is None:
            return self._gathered(_across_loops(editor, elements), depth + _STEP)
        if sources := self._sources(node, elements):
            return self._gathered(sources, depth)
        if node.op in _COPIES and node.inputs[0].is_float:
            return self._follow(elements.operand(node.inputs[0]), depth)
        if terms := terms_of(node, self.dependence.drawn, self._known):
            return self._last_term(terms, elements, depth)
        return self._undo(node, elements, _invertible(node), depth)

    def _gathered(self, sources: list[tuple[np.ndarray, Elements]], depth: int) -> list | None:
        """The routes of elements that are copies of those of several `sources`."""
        routes = []
        for rows, source in sources:
            if (found := self._follow(source, depth)) is None:
                return None
            routes += [route._replace(rows=rows[route.rows]) for route in found]
        return routes or None

    def _sources(self, node: Node, elements: Elements) -> list[tuple[np.ndarray, Elements]]:
        """If the operation only moves elements about, where these come from."""
        if placement := self._known.placement(node):
            positions = placement[node.outputs.index(elements.var)]
            return [
                (np.arange(len(elements.places)), elements.traced_to(node.inputs[0], positions))
            ]
        if node.op not in ("concatenate", "stack"):
            return []
        (owners,) = moved(node, [np.full(var.shape, k) for k, var in enumerate(node.inputs)])
        (positions,) = moved(node, [np.arange(var.size).reshape(var.shape) for var in node.inputs])
        owners = owners.ravel()[elements.within_step]
        rows = [np.flatnonzero(owners == k) for k in range(len(node.inputs))]
        return [
            (some, elements.subset(some).traced_to(var, positions))
            for some, var in zip(rows, node.inputs, strict=True)
        ]

    def _undo(self, node: Node, elements: Elements, positions: list, depth: int) -> list | None:
        """Through the operand that leads to the most distinct inputs. Next comes the one that is
        least confined, since the other is then no factor near zero; and last the newest."""
        best, most = None, (-1, 0)
        for position in sorted(positions, key=lambda k: -node.inputs[k].number):
            if node.inputs[position] not in self._editor.varying:
                continue
            found = self._follow(elements.operand(node.inputs[position]), depth)
            others = (
                [] if node.op == DRAW else [*node.inputs[:position], *node.inputs[position + 1 :]]
            )
            link = Link(node.op, position, elements.operand(others[0]) if others else None)
            routes = [self._extended(route, link) for route in found or ()]
            usable = [route for route in routes if route is not None]
            if not usable or len(usable) < len(routes):
                continue
            inputs = [route.inputs for route in usable if route.inputs is not None]
            count = len(np.unique(np.concatenate([np.zeros(0, int), *inputs])))
            shared = count < sum(map(len, inputs))
            merit = count, -sum(link.op in _BOUNDED for route in usable for link in route.links)
            if merit > most and not (
                shared and node.op == DRAW
            ):  # Its law gives one root an input.
                best, most = usable, merit
                if not shared and merit[1] == 0:
                    break
        return best

    def _extended(self, route: Route, link: Link) -> Route | None:
        if link.other is None:
            return route._replace(links=(link, *route.links))
        other = link.other.subset(route.rows)
        link = link._replace(other=other, drawn=other.var in self.dependence.drawn)
        return self._checked(route, [link], other, self.dependence.direct(other))

    def _checked(
        self, route: Route, links: list[Link], rest: Elements, needs: Pattern
    ) -> Route | None:
        """The route through an operation that also reads `rest`, unless that rules it out."""
        varies, rests = (
            rest.var in self._editor.varying,
            route.rests or links[0].op in ("max", "min"),
        )
        # While one operand rests, the other could flip the comparison without the route's input.
        if rests and varies:
            return None
        if route.inputs is not None and (
            needs[np.arange(len(route.rows)), route.inputs].any()
            or self.dependence.carries(rest, route.inputs)
        ):
            return None
        needs, stalls = route.needs + needs, route.stalls or varies
        return Route(route.rows, route.inputs, needs, (*links, *route.links), rests, stalls)

    def _last_term(self, terms: Terms, elements: Elements, depth: int) -> list[Route] | None:
        """A sum is its last term plus the rest."""
        (var, loop, _), source, last = elements, terms.source, terms.last
        chosen = terms.positions[last].reshape(var.shape)
        own = elements.traced_to(source, chosen)
        if not terms.present[last].all() or not (found := self._follow(own, depth)):
            return None
        emit = functools.partial(self._editor.emit, (loop,) if loop else ())
        term, scaled = emit(lambda x: take_rows(x.ravel(), chosen), source), []
        if terms.factors and terms.factor_positions is not None:
            places = terms.factor_positions[last].reshape(var.shape)
            scaled = [("mul", elements.traced_to(terms.factors, places))]
            term = emit(
                lambda x, factors: x * take_rows(factors.ravel(), places), term, terms.factors
            )
        steps = [
            ("add", elements._replace(var=emit(lambda total, x: total - x, var, term))),
            *scaled,
        ]

        present = terms.present.copy()
        present[last] = False
        entries = np.ones(present.sum(), bool), (np.nonzero(present)[0], terms.positions[present])
        needs = self.dependence.of_several(
            elements, source, Pattern(entries, (var.size, source.size))
        )
        routes = []
        for route in found:
            links = [Link(op, 0, other.subset(route.rows)) for op, other in steps]
            routes.append(self._checked(route, links, own.subset(route.rows), needs[route.rows]))
        return None if any(route is None for route in routes) else routes


def _invertible(node: Node) -> list[int]:
    """The positions of the operands that follow from the result and the other operands."""
    if node.op == UNIFORM_DRAW or (node.op == DRAW and node.params):  # A declared input's has them.
        return [len(node.inputs) - 1]
    positions = range(len(node.inputs))
    return [
        k for k in positions if (node.op, k) in INVERSES or node.op in (*_MONOTONE, "max", "min")
    ]


def _across_loops(editor: Editor, elements: Elements) -> list[tuple[np.ndarray, Elements]]:
    """Where the elements of a variable come from that leaves a loop, or enters one of its steps."""
    var, loop, index = elements
    rows = np.arange(len(index))
    if var in editor.stacks or var in editor.lasts:
        inner, source = editor.stacks.get(var) or editor.lasts[var]
        start = (inner.length - 1) * var.size * (var in editor.lasts)
        return [] if loop or inner.reverse else [(rows, Elements(source, inner, start + index))]
    if loop is None:
        return []
    for carry in loop.carries:
        if carry.entering is var:
            first = index < var.size
            return [
                (rows[first], Elements(carry.first, None, index[first])),
                (rows[~first], Elements(carry.leaving, loop, index[~first] - var.size)),
            ]
    outside = outer_elements(elements)
    return [(rows, outside)] if outside else []


def outer_elements(elements: Elements) -> Elements | None:
    """The same values outside their loop, if they are handed in."""
    var, loop, index = elements
    if loop is None or var.constant is not None:
        return Elements(var, None, elements.within_step)
    for outer, inner in loop.shared + loop.sliced:
        if inner is var:
            return Elements(outer, None, index % outer.size)
    return None
