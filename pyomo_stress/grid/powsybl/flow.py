"""pypowsybl's load flow under this package's rules: one reference per island, no reactive limits, no tap control."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_stress.errors import InputError, listing
from pyomo_stress.grid.powsybl.raw import ISOLATED, SWING, Raw

Network = Any

_PROVIDER_PARAMETERS = {
    "slackBusSelectionMode": "NAME",
    "newtonRaphsonConvEpsPerEq": "1e-10",
    "maxNewtonRaphsonIterations": "30",
    # By default it takes the regulation from a generator that looks odd to it, such as one at 0 MW.
    "generatorsWithZeroMwTargetAreNotStarted": "false",
    "minPlausibleTargetVoltage": "0.1",
    "maxPlausibleTargetVoltage": "10",
    "minRealisticVoltage": "0.1",
}


def restore_raw_data(network: Network, raw: Raw, name: str) -> list[str]:
    """Put into the network what pypowsybl's import loses. Returns notes."""
    buses = network.get_bus_breaker_view_buses()
    island = buses.synchronous_component[buses.bus_id != ""]
    kind = pd.Series({f"B{number}": bus.kind for number, bus in raw.buses.items()}).reindex(island.index)
    if live := island.index[(kind == ISOLATED) & island.isin(island[kind == SWING])].str[1:].tolist():
        raise InputError(f"{name}: branches are in service at isolated (type 4) buses: {listing(live)}.")
    # A swing bus holds its voltage even if its reactive limits are equal.
    generators = network.get_generators(all_attributes=True)
    swing = generators.index[generators.bus_breaker_bus_id.map(kind).eq(SWING) & (generators.target_v > 0)]
    if len(swing):
        network.update_generators(id=swing.tolist(), voltage_regulator_on=[True] * len(swing))
    held = {}
    for load in network.get_loads().index if raw.dependent_loads else []:
        number, _, identifier = load[1:].partition("-L")
        if (int(number), identifier.strip()) in raw.dependent_loads:
            held[load] = raw.dependent_loads[int(number), identifier.strip()]
    if not held:
        return []
    power = np.array(list(held.values()))
    network.update_loads(id=list(held), p0=power.real, q0=power.imag)
    return [f"Voltage-dependent loads are held at the voltages saved in the file ({listing(map(str.strip, held))})."]


def references(network: Network, raw: Raw | None, notes: list[str]) -> pd.DataFrame:
    """One regulating generator per island: at the bus that the file names, or else the largest."""
    generators = network.get_generators(all_attributes=True)
    generators = generators[generators.voltage_regulator_on & (generators.bus_id != "")]
    island = network.get_buses().synchronous_component
    if raw:
        swing = [f"B{number}" for number, bus in raw.buses.items() if bus.kind == SWING]
        named = set(network.get_bus_breaker_view_buses().bus_id.reindex(swing).dropna()) - {""}
    else:
        priority = network.get_extensions("referencePriorities").priority
        first = priority.index[(priority > 0) & (priority == priority[priority > 0].min())]
        named = set(network.get_extensions("slackTerminal").bus_id) - {""}
        named = named or set(generators.bus_id[generators.index.isin(first)])
    generators = generators.assign(
        named=generators.bus_id.isin(named), island=generators.bus_id.map(island), size=generators.target_p.abs()
    )
    # A RAW file names a swing bus in every island that is meant to be live. A CGMES model names one at most.
    if raw and named:
        generators = generators[generators.island.isin(island[list(named)])]
    chosen = generators.sort_values(["named", "size"], ascending=False, kind="stable").drop_duplicates("island")
    shown = generators.name.where(generators.name != "", generators.index.to_series()).map(str.strip)
    if picked := shown[chosen.index[~chosen.named]].tolist():
        notes.append(
            f"The largest generator is the reference where the file names none that regulates: {listing(picked)}."
        )
    if demoted := shown[generators.named & ~generators.bus_id.isin(chosen.bus_id)].tolist():
        notes.append(
            f"An island has one reference, so other swing generators keep their saved output: {listing(demoted)}."
        )
    return chosen


def run_flow(network: Network, reference_buses: list[str]) -> bool:
    """Whether every island with a reference was solved. The results are then in the network."""
    from pypowsybl import loadflow

    island = network.get_buses().synchronous_component
    saved = network.get_buses().v_mag[island.isin(island[reference_buses])]
    modes = [loadflow.VoltageInitMode.DC_VALUES, loadflow.VoltageInitMode.UNIFORM_VALUES]
    # The saved voltages come first, as a failed run erases them.
    for mode in [loadflow.VoltageInitMode.PREVIOUS_VALUES] * bool((network.get_buses().v_mag > 0).all()) + modes:
        parameters = loadflow.Parameters(
            voltage_init_mode=mode,
            distributed_slack=False,
            use_reactive_limits=False,
            read_slack_bus=False,
            write_slack_bus=False,
            transformer_voltage_control_on=False,
            phase_shifter_regulation_on=False,
            shunt_compensator_voltage_control_on=False,
            twt_split_shunt_admittance=False,
            component_mode=loadflow.ComponentMode.ALL_CONNECTED,
            provider_parameters={**_PROVIDER_PARAMETERS, "slackBusesIds": ",".join(reference_buses)},
        )
        results = loadflow.run_ac(network, parameters, provider="OpenLoadFlow")
        solved = {r.synchronous_component_num for r in results if r.status == loadflow.ComponentStatus.CONVERGED}
        if solved >= set(island[reference_buses]) and network.get_buses().v_mag[saved.index].notna().all():
            return True
    return False
