"""The Grid: an immutable network in per unit, holding only what is energised and in service.

A *bus* is what the user labels. A *node* is what the equations see. Buses joined by a closed switch share a
node, and an internal node (the star point of a three-winding transformer, say) has no bus.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from pyomo_stress.options import QLimits

Array = NDArray[Any]
Label = int | str


def optional(fill: Any) -> Any:
    """A column that a reader may leave out. It is no part of the Grid's ``fingerprint``."""
    return field(default=None, metadata={"fill": fill})


def _as_bytes(values: Array) -> bytes:
    return "\0".join(values.tolist()).encode() if values.dtype.kind in "OU" else values.tobytes()


@dataclass(frozen=True, eq=False)
class Columns:
    """Read-only arrays of one length."""

    def __post_init__(self) -> None:
        for column in fields(self):
            values = getattr(self, column.name)
            if values is None:
                fill = column.metadata["fill"]
                values = np.full(len(self), fill, dtype=object if isinstance(fill, str) else None)
            values = np.asarray(values)
            if values.flags.writeable:
                values = values.copy()
                values.flags.writeable = False
            object.__setattr__(self, column.name, values)

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: Array) -> Self:
        return type(self)(**{column.name: getattr(self, column.name)[rows] for column in fields(self)})


@dataclass(frozen=True, eq=False)
class Nodes(Columns):
    load: Array  # complex consumption, which grows with the load factor
    fixed_injection: Array  # complex, and does not grow: DC terminals, network equivalents
    shunt: Array  # complex admittance to ground
    v_start: Array  # complex first guess; at a reference node its angle is the reference angle


@dataclass(frozen=True, eq=False)
class Buses(Columns):
    label: Array  # all integers or all text
    name: Array  # text, empty where there is none
    node: Array
    v_min: Array  # NaN where the case gives no limit
    v_max: Array
    position: Array  # map coordinates as x + iy, NaN where unknown
    load: Array = optional(complex(np.nan))  # its own part of its node's load; read it through Grid.bus_load


@dataclass(frozen=True, eq=False)
class Branches(Columns):
    """Two-ports. Rows that share a label fail together; one with an empty label never fails."""

    label: Array  # "branch:7" (a MATPOWER row, from 1), "line:3", "trafo3w:0"
    from_node: Array
    to_node: Array
    y_ff: Array
    y_ft: Array
    y_tf: Array
    y_tt: Array
    name: Array = optional("")
    from_bus: Array = optional("")  # the label of the bus at each end, as text
    to_bus: Array = optional("")
    # The apparent power that each end may carry. Where `rates_current`, that is at 1 p.u. and goes with the voltage.
    rating_from: Array = optional(np.inf)
    rating_to: Array = optional(np.inf)
    emergency_factor: Array = optional(1.0)  # the rating after an outage, as a multiple of the normal one
    rates_current: Array = optional(False)
    # A tap changer is an ideal transformer at one end. At a position p its ratio is 1 + tap_gain (p − tap_position)
    # times the present one. Its real positions are the whole numbers from tap_min to tap_max, and the present one.
    tap_end: Array = optional(0)  # NO_TAP, FROM_END or TO_END
    tap_position: Array = optional(0.0)
    tap_min: Array = optional(0.0)
    tap_max: Array = optional(0.0)
    tap_gain: Array = optional(0.0)
    tap_ratio: Array = optional(1.0)  # the present ratio, as the file gives it
    tap_assumed: Array = optional(False)  # the file gives a ratio alone, so the range and the step are a convention
    # Where a tap does more than that, such as changing the impedance: an array with a row for each whole position from
    # tap_min to tap_max, of y_ff, y_ft, y_tf and y_tt in any scale. The law above is then an approximation.
    tap_ports: Array = optional(None)
    circuit_of: Array = optional("")  # for circuits that stay in when their twin fails, the label of that twin

    @cached_property
    def equipment(self) -> Array:
        """The label under which each row is rated and tapped, which a spare circuit shares with its twin."""
        return np.where(self.label == "", self.circuit_of, self.label)


NO_TAP, FROM_END, TO_END = 0, 1, 2
ASSUMED_TAP_STEPS, ASSUMED_TAP_STEP = 8, 0.0125  # on each side of a ratio of 1


@dataclass(frozen=True, eq=False)
class Shunts(Columns):
    """Switched shunts. What each has switched in is already part of its node's ``shunt``."""

    label: Array  # "shunt:3"
    node: Array
    admittance: Array  # complex, as switched now
    step: Array  # the present one, in the file's numbering; NaN if the shunt stands between two
    steps: Array  # for each shunt an array of its step numbers
    admittances: Array  # for each shunt an array of its complex admittance at those steps
    continuous: Array  # it may also stand between its steps

    @classmethod
    def none(cls) -> Shunts:
        return cls(*(np.empty(0, dtype=kind) for kind in (object, int, complex, float, object, object, bool)))


@dataclass(frozen=True, eq=False)
class Generators(Columns):
    label: Array  # as for branches: "gen:2", "sgen:0", "ext_grid:0"
    node: Array
    power: Array  # complex injection; its reactive part counts only where v_set is NaN
    v_set: Array  # NaN for a source that does not regulate; equal for the regulating sources of one node
    q_min: Array  # infinite where there is no limit
    q_max: Array
    reference: Array


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A network ready for a power flow. Make one with ``load_grid``.

    Examples:
        >>> import pyomo_stress as ps
        >>> ps.load_grid("case9").scaled(1.2)
        <Grid case9: 9 buses, 9 branches>
    """

    name: str
    base_mva: float
    nodes: Nodes
    buses: Buses
    branches: Branches
    generators: Generators
    notes: tuple[str, ...] = ()  # what the reader changed or left out
    source: Any = field(default=None)  # the reader's own record of the case, for writing a plan back
    left_out: tuple[tuple[Label, str], ...] = ()  # the label and name of each bus of the case that is not energised
    shunts: Shunts = field(default_factory=Shunts.none)
    switched_off: tuple[
        tuple[str, tuple[str, ...]], ...
    ] = ()  # branches and generators: each label, and its buses as text
    q_limits: QLimits = False  # what the case's own options ask of its power flow
    doubts: tuple[str, ...] = ()  # the notes that cast doubt on a verdict, such as a saved state that is not met

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.buses)} buses, {len(self.branches)} branches>"

    @cached_property
    def ybus(self) -> sp.csc_matrix:
        b, every = self.branches, np.arange(len(self.nodes))
        rows = np.concatenate([b.from_node, b.from_node, b.to_node, b.to_node, every])
        columns = np.concatenate([b.from_node, b.to_node, b.from_node, b.to_node, every])
        values = np.concatenate([b.y_ff, b.y_ft, b.y_tf, b.y_tt, self.nodes.shunt])
        return sp.csc_matrix((values, (rows, columns)), shape=(len(every), len(every)), dtype=complex)

    @cached_property
    def v_set(self) -> Array:
        """Each node's voltage set point, NaN at load nodes."""
        regulating = ~np.isnan(self.generators.v_set)
        v_set = np.full(len(self.nodes), np.nan)
        v_set[self.generators.node[regulating]] = self.generators.v_set[regulating]
        return v_set

    @cached_property
    def regulated(self) -> Array:
        return ~np.isnan(self.v_set)

    @cached_property
    def reference(self) -> Array:
        return self.sum_by_node(self.generators.reference) > 0

    @cached_property
    def injection(self) -> Array:
        """Each node's net complex injection, without the reactive output of regulating sources."""
        g = self.generators
        generated = self.sum_by_node(g.power.real) + 1j * self.sum_by_node(np.where(np.isnan(g.v_set), g.power.imag, 0))
        return generated + self.nodes.fixed_injection - self.nodes.load

    def sum_by_node(self, per_generator: Array) -> Array:
        return np.bincount(self.generators.node, weights=per_generator, minlength=len(self.nodes))

    @cached_property
    def first_bus(self) -> Array:
        """The row in ``buses`` that speaks for each node, -1 at internal nodes."""
        first = np.full(len(self.nodes), -1)
        nodes, rows = np.unique(self.buses.node, return_index=True)
        first[nodes] = rows
        return first

    @cached_property
    def bus_load(self) -> Array:
        """Each bus's own load. What the reader did not assign to one of a node's buses is with the first."""
        own = np.nan_to_num(self.buses.load).astype(complex)
        rest = self.nodes.load.astype(complex)
        np.subtract.at(rest, self.buses.node, own)
        has_bus = self.first_bus >= 0
        own[self.first_bus[has_bus]] += rest[has_bus]
        return own

    def with_bus_load(self, load: Array) -> Grid:
        """The grid with this load at each bus. Internal nodes keep theirs."""
        at_node = np.where(self.first_bus >= 0, 0j, self.nodes.load)
        np.add.at(at_node, self.buses.node, load)
        return replace(self, nodes=replace(self.nodes, load=at_node), buses=replace(self.buses, load=load), source=None)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the power flow's data. Stored results name their grid by it, so it takes in no new column."""
        digest = hashlib.sha256(repr(float(self.base_mva)).encode())
        for table in (self.nodes, self.buses, self.branches, self.generators):
            for column in fields(table):
                if column.name != "position" and "fill" not in column.metadata:
                    digest.update(_as_bytes(getattr(table, column.name)))
        return digest.hexdigest()

    @cached_property
    def equipment_hash(self) -> str:
        """A hash of what ``fingerprint`` leaves out and a plan may rest on: ratings, taps, shunts and the like."""
        b, s = self.branches, self.shunts
        ratings = b.rating_from, b.rating_to, b.emergency_factor, b.rates_current
        taps = b.tap_end, b.tap_position, b.tap_min, b.tap_max, b.tap_gain
        tables = [ports for ports in b.tap_ports if ports is not None]
        shunts = s.label, s.node, s.admittance, s.continuous, *s.admittances
        digest = hashlib.sha256(repr(self.q_limits).encode())
        for values in (self.bus_load, *ratings, *taps, *tables, *shunts):
            digest.update(_as_bytes(values))
        return digest.hexdigest()

    def scaled(self, factor: float) -> Grid:
        """Load P and Q and generator P, all multiplied by one factor."""
        power = self.generators.power
        return replace(
            self,
            nodes=replace(self.nodes, load=self.nodes.load * factor),
            buses=replace(self.buses, load=self.buses.load * factor),
            generators=replace(self.generators, power=power.real * factor + 1j * power.imag),
            source=None,
        )

    def rebased(self, base_mva: float) -> Grid:
        """The same grid in per unit of another base."""
        if base_mva == self.base_mva:
            return self

        def converted(table: Any, names: str) -> Any:
            return replace(table, **{name: getattr(table, name) * (self.base_mva / base_mva) for name in names.split()})

        return replace(
            self,
            base_mva=base_mva,
            nodes=converted(self.nodes, "load fixed_injection shunt"),
            buses=converted(self.buses, "load"),
            branches=converted(self.branches, "y_ff y_ft y_tf y_tt rating_from rating_to"),
            generators=converted(self.generators, "power q_min q_max"),
            shunts=converted(self.shunts, "admittance admittances"),
            source=None,
        )

    def energised(self) -> Array:
        """Which nodes have a path to a reference."""
        b, size = self.branches, len(self.nodes)
        links = sp.coo_matrix((np.ones(len(b)), (b.from_node, b.to_node)), shape=(size, size))
        _, island = connected_components(links, directed=False)
        return np.isin(island, island[self.reference])

    def restricted(self, keep: Array) -> Grid:
        """The grid on the nodes where ``keep`` is true."""
        renumbered = np.cumsum(keep) - 1
        buses = self.buses.take(keep[self.buses.node])
        branches = self.branches.take(keep[self.branches.from_node] & keep[self.branches.to_node])
        generators = self.generators.take(keep[self.generators.node])
        shunts = self.shunts.take(keep[self.shunts.node])
        return replace(
            self,
            nodes=self.nodes.take(keep),
            shunts=replace(shunts, node=renumbered[shunts.node]),
            buses=replace(buses, node=renumbered[buses.node]),
            branches=replace(branches, from_node=renumbered[branches.from_node], to_node=renumbered[branches.to_node]),
            generators=replace(generators, node=renumbered[generators.node]),
        )
