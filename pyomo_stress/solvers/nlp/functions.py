"""The functions that a nonlinear solver calls, assembled from groups of terms.

Each shape's derivatives are evaluated for all its terms at once, and constant sparse matrices add the results into
place. The sparsity is known from the terms, so nothing is detected or coloured, and a dense row costs no more than
its entries.
"""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from pyomo_stress.grid.model import Array
from pyomo_stress.solvers.nlp.shapes import differentiate
from pyomo_stress.solvers.nlp.terms import Group, Shape, Terms

_MANY = 200  # terms; with fewer, the overhead of each vector operation outweighs its speed


class _Batch:
    """A group's terms. ``inputs`` has a vector over them for each variable, number and parameter of the shape."""

    def __init__(self, shape: Shape, group: Group, x: Any, p: Any) -> None:
        self.shape, self.size = differentiate(shape), len(group.rows)
        self.rows, self.weights = np.array(group.rows), np.array(group.weights, dtype=float)
        self.columns, numbers, parameters = (
            np.array(leaves, dtype=kind).reshape(self.size, -1).T
            for leaves, kind in ((group.columns, int), (group.numbers, float), (group.parameters, int))
        )
        self.inputs = [
            [_take(x, columns) for columns in self.columns.tolist()],
            [casadi.MX(casadi.DM(own)) for own in numbers.tolist()],
            [_take(p, places) for places in parameters.tolist()],
        ]

    def each(self, function: Any, *more: Any) -> Any:
        """The function's first entry for all terms, then its second, and so on."""
        inputs = [*self.inputs, *([vector] for vector in more)]
        if self.size >= _MANY:
            return _on_vectors(function, inputs, self.size)
        tables = [casadi.horzcat(*vectors).T if vectors else casadi.MX(0, 1) for vectors in inputs]
        return casadi.vec(function.map(self.size)(*tables).T)


def _on_vectors(function: Any, inputs: list[list[Any]], size: int) -> Any:
    """Replay a scalar function with each operation on whole vectors, which is several times faster than mapping it."""
    work: dict[int, Any] = {}
    outputs = {}
    for step in range(function.n_instructions()):
        operation, sources = function.instruction_id(step), function.instruction_input(step)
        target = function.instruction_output(step)
        if operation == casadi.OP_OUTPUT:
            outputs[target[1]] = casadi.densify(casadi.repmat(work[sources[0]], size // work[sources[0]].numel()))
        elif operation == casadi.OP_INPUT:
            work[target[0]] = inputs[sources[0]][sources[1]]
        elif operation == casadi.OP_CONST:
            work[target[0]] = casadi.MX(function.instruction_constant(step))
        else:
            apply = casadi.MX.unary if len(sources) == 1 else casadi.MX.binary
            work[target[0]] = apply(operation, *(work[source] for source in sources))
    return casadi.vertcat(*(outputs[entry] for entry in sorted(outputs)))


class _Sum:
    """A sparse matrix that is a constant plus weighted entries of vectors."""

    def __init__(self, height: int, width: int) -> None:
        self.height, self.width = height, width
        self._vectors: list[Any] = []
        self._places: list[Array] = [np.empty(0, dtype=np.int64)]
        self._weights: list[Array] = [np.empty(0)]

    def add(self, vector: Any, rows: Array, columns: Array, weights: Array) -> None:
        self._vectors.append(vector)
        self._places.append((columns.astype(np.int64) * self.height + rows).ravel())
        self._weights.append(np.broadcast_to(weights, columns.shape).ravel())

    def total(self, constant: Any = None) -> Any:
        constant = sparse.coo_array((self.height, self.width) if constant is None else constant)
        places = np.concatenate([*self._places, constant.col.astype(np.int64) * self.height + constant.row])
        filled, entry = np.unique(places, return_inverse=True)
        weights = np.concatenate(self._weights)
        entries = casadi.MX(casadi.DM(np.bincount(entry[len(weights) :], constant.data, len(filled)).tolist()))
        if len(weights):
            layout = casadi.Sparsity(
                len(filled), len(weights), list(range(len(weights) + 1)), entry[: len(weights)].tolist()
            )
            entries = casadi.mac(
                casadi.MX(casadi.DM(layout, weights.tolist())), casadi.vertcat(*self._vectors), entries
            )
        starts = np.searchsorted(filled, np.arange(self.width + 1) * self.height)
        pattern = casadi.Sparsity(self.height, self.width, starts.tolist(), (filled % max(self.height, 1)).tolist())
        return casadi.sparsity_cast(entries, pattern) if len(filled) else casadi.MX(self.height, self.width)


class Rows:
    """Some rows' values and Jacobian, as expressions in the variables ``x`` and the parameters ``p``."""

    def __init__(self, terms: Terms, x: Any, p: Any) -> None:
        height, width = len(terms.constants), x.numel()
        self.batches = [_Batch(shape, group, x, p) for shape, group in terms.groups.items()]
        linear = sparse.csc_array((terms.coefficients, (terms.rows, terms.columns)), (height, width), dtype=float)
        linear.eliminate_zeros()
        values, jacobian = _Sum(height, 1), _Sum(height, width)
        entries = linear.tocoo()
        values.add(_take(x, entries.col.tolist()), entries.row, np.zeros_like(entries.row), entries.data)
        for batch in self.batches:
            values.add(batch.each(batch.shape.value), batch.rows, np.zeros_like(batch.rows), batch.weights)
            if len(slots := batch.shape.gradient_slots):
                gradients = batch.each(batch.shape.gradient)
                jacobian.add(gradients, batch.rows, batch.columns[slots], batch.weights)
        self.values = casadi.densify(values.total(np.array(terms.constants, dtype=float).reshape(height, 1)))
        self.jacobian = jacobian.total(linear)

    def add_curvature(self, hessian: _Sum, multipliers: Any) -> None:
        for batch in self.batches:
            first, second = (batch.columns[slots] for slots in batch.shape.hessian_slots)
            if first.size:
                entries = batch.each(batch.shape.hessian, _take(multipliers, batch.rows.tolist()))
                hessian.add(entries, np.minimum(first, second), np.maximum(first, second), batch.weights)


class Functions:
    """``nlp`` gives the objective and the rows, and ``derivatives`` are the options that hand a solver the rest."""

    def __init__(self, objective: Terms, constraints: Terms) -> None:
        size = len(objective.variables.items)
        x, p = casadi.MX.sym("x", size), casadi.MX.sym("p", len(objective.parameters.items))
        f, g = Rows(objective, x, p), Rows(constraints, x, p)
        sigma, multipliers = casadi.MX.sym("sigma"), casadi.MX.sym("multipliers", len(constraints.constants))
        curvature = _Sum(size, size)
        f.add_curvature(curvature, sigma)
        g.add_curvature(curvature, multipliers)
        hessian = curvature.total()
        self.nlp = casadi.Function("nlp", [x, p], [f.values, g.values], ["x", "p"], ["f", "g"])
        self.derivatives = {  # the solvers never read the first of two outputs, so it is left empty
            "grad_f": casadi.Function("grad_f", [x, p], [casadi.MX(1, 1), casadi.densify(f.jacobian.T)]),
            "jac_g": casadi.Function("jac_g", [x, p], [casadi.MX(*g.values.shape), g.jacobian]),
            "hess_lag": casadi.Function("hess_lag", [x, p, sigma, multipliers], [hessian]),
        }
        starts, rows = g.jacobian.sparsity().get_ccs()
        self.pattern = sparse.csc_array((np.ones(len(rows)), rows, starts), g.jacobian.shape)


class Affine:
    """Linear rows as a matrix and a constant, for any values of the parameters."""

    def __init__(self, terms: Terms) -> None:
        x, p = casadi.MX.sym("x", len(terms.variables.items)), casadi.MX.sym("p", len(terms.parameters.items))
        rows = Rows(terms, x, p)
        self._function = casadi.Function("affine", [x, p], [rows.values, rows.jacobian])
        self._starts, self._rows = (np.array(part, dtype=int) for part in rows.jacobian.sparsity().get_ccs())

    def at(self, parameters: Array) -> tuple[sparse.csr_array, Array]:
        constant, matrix = self._function(0, parameters)
        entries = np.array(matrix.nonzeros(), dtype=float)
        return sparse.csc_array((entries, self._rows, self._starts), matrix.shape).tocsr(), constant.full().ravel()


def _take(vector: Any, places: list[int]) -> Any:
    return casadi.vec(vector.nz[places]) if places else casadi.MX(0, 1)
