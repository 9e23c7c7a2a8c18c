"""The chain rule, through fields that follow one another."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np
from firedrake import Function

from firedrake_biot.errors import InputError
from firedrake_biot.simulation.adjoint.rules import Quantity, Refusal, Rule
from firedrake_biot.simulation.constraints.arithmetic import fill

Vectors = dict[Function, np.ndarray]
"""Changes of some fields, or weights on them. One that is zero by its very form is left out."""
Results = Sequence[np.ndarray | None]
"""The same for the results of a call, with None for zero."""


class Derivative(Protocol):
    """The derivatives of some results with respect to the fields that they follow."""

    def push(self, changes: Vectors) -> Results:
        """The tangent."""

    def pull(self, weights: Results, wanted: Collection[Function]) -> Vectors:
        """The adjoint."""

    def pull_twice(
        self, weights: Results, seconds: Results, changes: Vectors, wanted: Collection[Function]
    ) -> Vectors:
        """The change of the adjoint, for `changes` of the fields and `seconds` of the weights."""


def add_to(vectors: Vectors, field: Function, term: np.ndarray | None) -> None:
    """Add a term to the vector of a field."""
    if term is not None:
        vectors[field] = vectors[field] + term if field in vectors else term


def _total(terms: Iterable[np.ndarray | None]) -> np.ndarray | None:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class Graph:
    """Fields, each defined as a `Quantity` of others. Every method is collective."""

    def __init__(self) -> None:
        self.definitions: dict[Function, Quantity] = {}
        self._given: set[Function] = set()
        self._current: set[Function] = set()

    def define(self, field: Function, quantity: Quantity, is_given: bool = False) -> Function:
        """Say what a field follows. If it `is_given`, the solver keeps its values up to date."""
        self.definitions[field] = quantity
        if is_given:
            self._given.add(field)
        return field

    def forget_values(self) -> None:
        """Take note that the fields which have no definition may have changed."""
        self._current.clear()

    def ready(self, rule: Rule) -> Rule:
        """Return a rule, with the values that its derivatives need in place."""
        for field in rule.inputs if rule.needs_values else ():
            self._evaluate(field)
        return rule

    def _evaluate(self, field: Function) -> None:
        if field not in self.definitions or field in self._given or field in self._current:
            return
        rules = [rule for rule in self.definitions[field] if not isinstance(rule, Refusal)]
        for source in (each for rule in rules for each in rule.inputs):
            self._evaluate(source)
        if (values := _total(rule.value() for rule in rules)) is not None:
            fill(field, values)
        self._current.add(field)

    def between(
        self, sources: Collection[Function], quantities: Iterable[Quantity]
    ) -> list[Function]:
        """The defined fields on the ways from sources to quantities, each after its own inputs."""
        found, follows = [], dict.fromkeys(sources, True)

        def visit(quantity: Quantity) -> bool:
            is_reached = False
            for rule in quantity:
                for field in rule.inputs:
                    if field not in follows:
                        follows[field] = visit(self.definitions.get(field, []))
                        found.extend([field] if follows[field] else [])
                if any(follows[field] for field in rule.inputs):
                    if not isinstance(rule, Refusal):
                        is_reached = True
                    elif rule.applies():
                        raise InputError(rule.message)
            return is_reached

        for quantity in quantities:
            visit(quantity)
        return found


class Explicit:
    """The `Derivative` of some quantities of a graph."""

    def __init__(self, graph: Graph, results: Sequence[Quantity]) -> None:
        self._graph, self._results = graph, results

    def follows(self, sources: Collection[Function]) -> bool:
        """Say whether any result depends on any of some fields."""
        live = {*sources, *self._graph.between(sources, self._results)}
        return any(live.intersection(rule.inputs) for result in self._results for rule in result)

    def push(self, changes: Vectors) -> Results:
        changes = self._spread(changes, self._results)
        return [self._change_of(result, changes) for result in self._results]

    def pull(self, weights: Results, wanted: Collection[Function]) -> Vectors:
        seeds = self._seeds(weights)
        order = self._graph.between(wanted, (quantity for quantity, _ in seeds))
        return _only(self._gather(seeds, order, wanted, {}), wanted)

    def pull_twice(
        self, weights: Results, seconds: Results, changes: Vectors, wanted: Collection[Function]
    ) -> Vectors:
        graph, seeds, second_seeds = self._graph, self._seeds(weights), self._seeds(seconds)
        results = [quantity for quantity, _ in [*seeds, *second_seeds]]
        order, changes = graph.between(wanted, results), self._spread(changes, results)
        inner = self._gather(seeds, order, (), {})
        seeds += [(graph.definitions[field], weight) for field, weight in inner.items()]
        live = {*order, *wanted}
        bent: Vectors = {}
        for quantity, weight in seeds:
            for rule in _differentiable(quantity):
                others = [each for each in rule.inputs if each in changes and rule.needs_values]
                for field in (each for each in rule.inputs if each in live):
                    terms = (graph.ready(rule).bend(field, weight, x, changes[x]) for x in others)
                    add_to(bent, field, _total(terms))
        return _only(self._gather(second_seeds, order, wanted, bent), wanted)

    def _seeds(self, weights: Results) -> list[tuple[Quantity, np.ndarray]]:
        pairs = zip(self._results, weights, strict=True)
        return [(quantity, weight) for quantity, weight in pairs if weight is not None]

    def _spread(self, changes: Vectors, results: Iterable[Quantity]) -> Vectors:
        """Add the changes of the fields on the way to some results."""
        changes = dict(changes)
        for field in self._graph.between(changes, results):
            add_to(changes, field, self._change_of(self._graph.definitions[field], changes))
        return changes

    def _change_of(self, quantity: Quantity, changes: Vectors) -> np.ndarray | None:
        return _total(
            self._graph.ready(rule).push(field, changes[field])
            for rule in _differentiable(quantity)
            for field in rule.inputs
            if field in changes
        )

    def _gather(
        self,
        seeds: Iterable[tuple[Quantity, np.ndarray]],
        order: Sequence[Function],
        wanted: Collection[Function],
        weights: Vectors,
    ) -> Vectors:
        """Carry the weights on some quantities, and those on fields, back through an order."""
        live = {*order, *wanted}

        def carry(quantity: Quantity, weight: np.ndarray) -> None:
            for rule in _differentiable(quantity):
                for field in (each for each in rule.inputs if each in live):
                    add_to(weights, field, self._graph.ready(rule).pull(field, weight))

        for seed in seeds:
            carry(*seed)
        for field in reversed(order):
            if field in weights:
                carry(self._graph.definitions[field], weights[field])
        return weights


def _differentiable(quantity: Quantity) -> Quantity:
    return [rule for rule in quantity if not isinstance(rule, Refusal)]


def _only(vectors: Mapping[Function, np.ndarray], wanted: Collection[Function]) -> Vectors:
    return {field: vectors[field] for field in wanted if field in vectors}
