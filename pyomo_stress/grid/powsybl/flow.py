"""pypowsybl's load flow under this package's rules: one reference per island, no reactive limits, no tap control."""

from typing import Any

import pandas as pd

from pyomo_stress.errors import listing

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


def _named_references(network: Network, generators: pd.DataFrame) -> set[str]:
    priority = network.get_extensions("referencePriorities").priority
    first = priority.index[(priority > 0) & (priority == priority[priority > 0].min())]
    named = set(network.get_extensions("slackTerminal").bus_id) - {""}
    return named or set(generators.bus_id[generators.index.isin(first)])


def _switch_on_reference(network: Network, generators: pd.DataFrame, notes: list[str]) -> None:
    """Where no machine regulates, the reference holds the voltage that the file gives it."""
    named = generators.bus_id.isin(_named_references(network, generators))
    order = generators.assign(named=named, size=generators.target_p.abs()).sort_values(["named", "size"], kind="stable")
    machine = order.iloc[-1]
    given = {
        "solved": network.get_buses().v_mag[machine.bus_id],
        "target": machine.target_v if machine.regulated_bus_id == machine.bus_id else 0,
        "nominal": network.get_voltage_levels().nominal_v[machine.voltage_level_id],
    }
    which, kv = next((which, kv) for which, kv in given.items() if kv > 0)
    network.update_generators(id=machine.name, regulated_element_id=machine.name, target_v=kv)
    network.update_generators(id=machine.name, voltage_regulator_on=True)
    notes.append(
        f"No machine has its voltage control enabled. The reference, {machine['name'].strip() or machine.name}, holds "
        f"its {which} voltage of {kv:g} kV, and the others keep their reactive power."
    )


def references(network: Network, notes: list[str]) -> pd.DataFrame:
    """One regulating generator per island: at the bus that the file names, or else the largest."""
    generators = network.get_generators(all_attributes=True).query("bus_id != ''")
    if len(generators) and not generators.voltage_regulator_on.any():
        _switch_on_reference(network, generators, notes)
    generators = network.get_generators(all_attributes=True).query("bus_id != '' and voltage_regulator_on")
    island, named = network.get_buses().synchronous_component, _named_references(network, generators)
    generators = generators.assign(
        named=generators.bus_id.isin(named), island=generators.bus_id.map(island), size=generators.target_p.abs()
    )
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
    from pypowsybl import PyPowsyblError, loadflow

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
        try:
            results = loadflow.run_ac(network, parameters, provider="OpenLoadFlow")
        except PyPowsyblError:  # equipment that its load flow does not know, or data that it misses
            return False
        solved = {r.synchronous_component_num for r in results if r.status == loadflow.ComponentStatus.CONVERGED}
        if solved >= set(island[reference_buses]) and network.get_buses().v_mag[saved.index].notna().all():
            return True
    return False
