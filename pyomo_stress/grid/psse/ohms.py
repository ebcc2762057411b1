"""A case's per-unit values, by way of ohms and siemens.

The detour changes nothing but the last binary digits. Those are in ``Grid.fingerprint``, by which stored results name
their grid, and the first release had them from pypowsybl, which keeps a network in ohms. So the order of operations
here is that of pypowsybl's import, and must stay as it is. The same goes for the sums and products that feed it.
"""

import numpy as np

from pyomo_stress.grid.assembly import Ports, two_port
from pyomo_stress.grid.model import Array
from pyomo_stress.grid.psse.records import Case


def nominal_kv(case: Case, buses: Array) -> Array:
    """1 kV for a bus without a plausible base, and for a star point, whose row follows those of the buses."""
    kv = np.append(case.base_kv, 1)[np.minimum(buses, len(case.base_kv))]
    return np.where((kv > 1e-3) & (kv < 1e4), kv, 1)


def line_ports(case: Case, ends: tuple[Array, Array], impedance: Array, shunts: list[Array]) -> Ports:
    """Between two base voltages, a line in ohms needs shunts that make up for their ratio."""
    base, kv = case.base_mva, [nominal_kv(case, end) for end in ends]
    ohms = _parts(impedance) * kv[0] * kv[1] / base
    near, far = (
        _whole(_parts(shunt) * base / (own * own) - (1 - other / own) * _parts(1 / _whole(ohms)))
        for shunt, own, other in zip(shunts, kv, kv[::-1], strict=True)
    )
    return two_port(base, kv, _whole(ohms), near, far)


def transformer_ports(
    case: Case,
    ends: tuple[Array, Array],
    impedance: Array,
    magnetising: Array,
    ratios: tuple[Array, Array],
    angle: Array,
) -> Ports:
    """In ohms a transformer has one ratio, at its first end, and its magnetising admittance behind that."""
    base, kv, ratio = case.base_mva, [nominal_kv(case, end) for end in ends], ratios[0] / ratios[1]
    ohms = _parts(impedance) * (kv[1] * kv[1] / base) * (ratios[1] * ratios[1])
    percent = 100 * (ratio * ratio - 1)
    siemens = _parts(magnetising) * (base / (kv[1] * kv[1])) * (1 + percent / 100)
    turns = kv[1] / kv[0] * (1 / ratio) * np.exp(1j * np.deg2rad(0 - angle))
    return two_port(base, kv, _whole(ohms), _whole(siemens), ratio=turns)


def shunt_admittance(case: Case, buses: Array, mva: Array) -> Array:
    """From the power at 1 p.u."""
    square = nominal_kv(case, buses) ** 2
    return _whole(_parts(mva) / square) * square / case.base_mva


def set_point(case: Case, buses: Array, per_unit: Array) -> Array:
    return per_unit * nominal_kv(case, buses) / nominal_kv(case, buses)


def _parts(values: Array) -> Array:
    """NumPy divides a complex number by a real one with another rounding than it does each part."""
    return np.array([values.real, values.imag])


def _whole(parts: Array) -> Array:
    return parts[0] + 1j * parts[1]
