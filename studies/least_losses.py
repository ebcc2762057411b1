"""The least losses by set points and taps, against the reference figures and over further cases of the library.

python studies/least_losses.py [CASE ...]
"""

import csv
import sys
import tempfile
import warnings
from pathlib import Path

from showing import print_table

import pyomo_stress as ps

LINES = (Path(__file__).parent.parent / "tests" / "data" / "losses.csv").read_text().splitlines()
REFERENCE = {row["case"]: row for row in csv.DictReader(line for line in LINES if not line.startswith("#"))}
OTHERS = ["case24_ieee_rts", "case39", "case89pegase", "case_ACTIVSg200", "case_ACTIVSg500"]


def least_losses(case: str, controls: list[str]) -> str:
    """The plan is written as a MATPOWER case, which must give the same losses and hold the band."""
    try:
        plan = ps.solve(ps.Problem(case, candidates=[], objective="losses", controls=controls))
    except ps.InfeasibleError:
        return "no plan"
    with tempfile.TemporaryDirectory() as folder:
        ps.save(plan, path := Path(folder, "planned.m"), grid=case)
        written = ps.assess(ps.Problem(path))
    if not (plan.secure_ac and written.secure_ac) or abs(written.losses_mw / plan.losses_mw - 1) > 1e-6:
        raise SystemExit(f"{case}: the written case differs. {written.message.item()}")
    return f"{plan.losses_mw.item():.3f}"


def compared(case: str) -> dict[str, str]:
    known = REFERENCE.get(case, {})
    return {
        "Case": case,
        "Before": f"{ps.assess(ps.Problem(case)).losses_mw.item():.3f}",
        "Set points": least_losses(case, ["set_points"]),
        "Reference": known.get("set_points_mw", ""),
        "And taps": least_losses(case, ["set_points", "taps"]),
        "Reference, continuous taps": known.get("set_points_and_taps_mw", ""),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table("Losses, MW", map(compared, sys.argv[1:] or [*REFERENCE, *OTHERS]))
