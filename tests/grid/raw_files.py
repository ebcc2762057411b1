"""Random grids, each as a MATPOWER case and as the same grid in every form of PSS/E file.

The records are written out here from the format's description, and share nothing with the reader's layouts.
"""

import json

import numpy as np

BASE = 100.0


def random_grid(seed, size=9):
    """Records by name, in per unit on the system's base. Taps are in per unit of the buses' base voltages."""
    rng = np.random.default_rng(seed)
    uniform, numbers = rng.uniform, rng.choice(np.arange(1, 9000), size, replace=False).tolist()
    pairs = [(numbers[rng.integers(n)], numbers[n]) for n in range(1, size)]
    pairs += [tuple(rng.choice(numbers, 2, replace=False).tolist()) for _ in range(3)]
    grid = {"kv": {n: float(rng.choice([20, 110, 220])) for n in numbers}, "swing": numbers[0]}
    grid["loads"] = [(n, uniform(0, 15), uniform(-2, 6), int(uniform() < 0.9)) for n in rng.choice(numbers, size)]
    grid["shunts"] = [(n, uniform(0, 1), uniform(-5, 5)) for n in rng.choice(numbers, 2, replace=False)]
    grid["switched"] = [(n, uniform(0, 8)) for n in rng.choice(numbers[3:], 2, replace=False)]
    grid["generators"] = [(n, uniform(0, 20), uniform(1, 1.03)) for n in numbers[:3]]
    grid["lines"], grid["transformers"] = [], []
    for index, ends in enumerate(pairs):
        z, on = complex(uniform(0.002, 0.02), uniform(0.03, 0.1)), int(index < size + 1)
        if index % 3 == 1:
            grid["transformers"].append(
                (*ends, z, round(uniform(0.97, 1.03), 2), uniform(0.97, 1.03), uniform(-2, 2), on)
            )
        else:
            grid["lines"].append((*ends, z, uniform(0, 0.03), 1j * uniform(-0.02, 0.02), on))
    legs = [complex(uniform(0.001, 0.003), uniform(0.04, 0.08)) for _ in range(3)]
    grid["three"] = (
        rng.choice(numbers, 3, replace=False).tolist(),
        legs,
        uniform(0.98, 1.02, 3).round(2),
        int(rng.integers(5)),
    )
    grid["magnetising"] = complex(uniform(0, 0.002), uniform(-0.01, -0.003))
    return grid


def as_matpower(grid):
    bus = {n: [n, 1, 0, 0, 0, 0, 1, 1, 0, 1, 1, 0, 0] for n in (*grid["kv"], 9999)}
    branch, gen = [], []

    def shunt(n, admittance):
        bus[n][4:6] = bus[n][4] + admittance.real * BASE, bus[n][5] + admittance.imag * BASE

    for n, p, q, on in grid["loads"]:
        bus[n][2:4] = bus[n][2] + p * on, bus[n][3] + q * on
    for n, g, b in [*grid["shunts"], *((n, 0, b) for n, b in grid["switched"])]:
        shunt(n, complex(g, b) / BASE)
    for n, p, v in grid["generators"]:
        bus[n][1] = 3 if n == grid["swing"] else 2
        gen.append([n, p, 0, 500, -500, v, 100, 1, 100, 0])
    for i, j, z, b, at_j, on in grid["lines"]:
        branch.append([i, j, z.real, z.imag, b, 0, 0, 0, 0, 0, on])
        shunt(j, at_j * on)
    for i, j, z, t1, t2, shift, on in grid["transformers"]:
        branch.append([i, j, z.real * t2**2, z.imag * t2**2, 0, 0, 0, 0, t1 / t2, shift, on])
        shunt(i, grid["magnetising"] * on)
    ends, legs, taps, status = grid["three"]
    for n, z, tap, out in zip(ends, legs, taps, (4, 2, 3), strict=True):
        branch.append([n, 9999, z.real, z.imag, 0, 0, 0, 0, tap, 0, int(status not in (0, out))])
    shunt(ends[0], grid["magnetising"] * (status not in (0, 4)))
    return {"baseMVA": BASE, "bus": np.array(list(bus.values())), "gen": np.array(gen), "branch": np.array(branch)}


def _transformer(grid, rng, ends, pairs, taps, shift, status, revision):
    """In units that are chosen at random."""
    cw, cz, cm = (int(rng.integers(1, top)) for top in (4 if revision > 30 else 3, 4, 3))
    rating, nominal = 250.0, [grid["kv"][n] * 1.05 for n in ends]
    y = grid["magnetising"]
    mag = (y.real, y.imag) if cm == 1 else (y.real * 1.05**2 * BASE * 1e6, abs(y) * 1.05**2 * BASE / rating)
    head = {"ibus": ends[0], "jbus": ends[1], "kbus": ends[2] if len(ends) > 2 else 0, "ckt": "T", "cw": cw, "cz": cz}
    lines = [head | {"cm": cm, "mag1": mag[0], "mag2": mag[1], "nmet": 2, "name": "a/b, c", "stat": status}, {}]
    for name, z in zip(("1_2", "2_3", "3_1"), pairs, strict=False):
        own = z if cz == 1 else z * rating / BASE
        r, x = (own.real * rating * 1e6, abs(own)) if cz == 3 else (own.real, own.imag)
        lines[1] |= {f"r{name}": r, f"x{name}": x, f"sbase{name}": rating}
    for k, (n, tap) in enumerate(zip(ends, taps, strict=True), 1):
        unit = {1: 1, 2: grid["kv"][n], 3: 1 / 1.05}[cw]
        lines.append({f"windv{k}": tap * unit, f"nomv{k}": nominal[k - 1]})
        if k == 1 or len(ends) > 2:
            lines[-1] |= {f"ang{k}": shift} | _ratings(f"wdg{k}rate", revision) | {f"cod{k}": -1, f"cont{k}": 0}
            lines[-1] |= {f"node{k}": 0} if revision > 34 else {}
            lines[-1] |= {f"rma{k}": 1.1 * unit, f"rmi{k}": 0.9 * unit, f"vma{k}": 1.1, f"vmi{k}": 0.9, f"ntp{k}": 21}
    return lines


def _ratings(prefix, revision):
    return {f"{prefix}{n}": {1: 200, 2: 240}.get(n, 0) for n in range(1, 13 if revision > 33 else 4)}


def records(grid, revision, rng):
    """For each section its records, each a list of lines, each a dictionary of fields in their order."""

    def since(first, **fields):
        return fields if revision >= first else {}

    kinds = {n: 3 if n == grid["swing"] else 2 for n, _, _ in grid["generators"]}
    fixed = {n: {"gl": g, "bl": b} for n, g, b in grid["shunts"]}
    tables = {name: [] for name in ("bus", "load", "fixshunt", "generator", "acline", "transformer", "swshunt")}
    for n, kv in grid["kv"].items():
        bus = {"ibus": n, "name": f"O'Hare {n}, /", "baskv": kv, "ide": kinds.get(n, 1)}
        older = fixed.get(n, {"gl": 0, "bl": 0}) | {"area": 1, "zone": 1, "vm": 1, "va": 0, "owner": 1}
        tables["bus"].append([bus | (since(31, area=1, zone=1, owner=1, vm=1, va=0) or older)])
    for n, p, q, on in grid["loads"]:
        tables["load"].append([{"ibus": n, "loadid": "1", "stat": on, "area": 1, "zone": 1, "pl": p, "ql": q}])
    tables["fixshunt"] = [[{"ibus": n, "shntid": "1", "stat": 1} | y] for n, y in fixed.items()]
    for n, p, v in grid["generators"]:
        line = {"ibus": n, "machid": "1", "pg": p, "qg": 0, "qt": 500, "qb": -500, "vs": v, "ireg": 0}
        line |= since(35, nreg=0) | {"mbase": 50, "zr": 0, "zx": 0.2, "rt": 0, "xt": 0.1, "gtap": 1}
        tables["generator"] += [[line | {"stat": 1}], [line | {"machid": "2", "stat": 0}]]
    for i, j, z, b, at_j, on in grid["lines"]:
        line = {"ibus": i, "jbus": j * rng.choice([1, -1]), "ckt": "1", "rpu": z.real, "xpu": z.imag, "bpu": b}
        line |= since(34, name="") | _ratings("rate", revision)
        tables["acline"].append([line | {"gi": 0, "bi": 0, "gj": 0, "bj": at_j.imag, "stat": on}])
    for i, j, z, t1, t2, shift, on in grid["transformers"]:
        tables["transformer"].append(_transformer(grid, rng, (i, j), [z], (t1, t2), shift, on, revision))
    ends, (a, b, c), taps, status = grid["three"]
    tables["transformer"].append(_transformer(grid, rng, ends, [a + b, b + c, c + a], taps, 0, status, revision))
    for n, b in grid["switched"]:
        line = {"ibus": n} | since(35, shntid="1") | {"modsw": 1} | since(32, adjm=0, stat=1)
        line |= {"vswhi": 1.05, "vswlo": 0.95, "swreg": 0} | since(35, nreg=0) | since(30, rmpct=100)
        line |= {"rmidnt": "", "binit": b} | since(35, s1=1) | {"n1": 1, "b1": -3} | since(35, s2=1)
        tables["swshunt"].append([line | {"n2": 2, "b2": 4}])
    return tables


def as_raw(grid, revision, seed=0):
    rng = np.random.default_rng(seed)
    tables, separator, quote = records(grid, revision, rng), rng.choice([",", ", ", " ", "\t"]), rng.choice(["'", '"'])
    order = "system " * (revision > 33) + "bus load " + "fixshunt " * (revision > 30) + "generator acline "
    order += "sysswd " * (revision > 33) + "transformer area dc vsc " + "swshunt " * (revision < 31)
    order += "correction mtdc sections zone transfer owner facts " + "swshunt " * (revision > 30)
    lines = [
        f"0, {BASE}, {revision}, 0, 1, 50.0" if revision > 30 else f"0, {BASE} / PSS/E-{revision}.0",
        "0 title",
        "",
    ]
    for section in order.split():
        lines += ["@! a comment"] * (revision > 33) + ["GENERAL, THRSHZ=0.0001"] * (section == "system")
        for line in (line for record in tables.get(section, []) for line in record):
            cells = (f"{quote}{cell}{quote}" if isinstance(cell, str) else str(cell) for cell in line.values())
            lines.append(separator.join(cells) + rng.choice(["", " / it's a remark, 1"]))
        lines.append(rng.choice(["0", f" 0 / end of {section}"]))
    return "\n".join([*lines, "Q", ""])


def as_rawx(grid, seed=0):
    network = {"caseid": {"fields": ["ic", "sbase", "rev", "xfrrat", "nxfrat"], "data": [0, BASE, 35, 0, 1]}}
    for name, table in records(grid, 35, np.random.default_rng(seed)).items():
        rows = [{field: cell for line in record for field, cell in line.items()} for record in table]
        fields = sorted({field for row in rows for field in row})
        network[name] = {"fields": fields, "data": [[row.get(field) for field in fields] for row in rows]}
    return json.dumps({"network": network}, indent=1, default=lambda number: number.item())


def in_form(grid, form, seed=0):
    """The text and the file's name, for a revision or "rawx"."""
    return (as_rawx(grid, seed), "case.rawx") if form == "rawx" else (as_raw(grid, form, seed), "case.raw")


FORMS = [*range(29, 36), "rawx"]


def three_buses(*, kinds=(3, 1, 1), voltages=("1,0",) * 3, **sections):
    """A chain 1-2-3 in revision 33, with loads at 2 and 3. The arguments add records to their sections."""
    own = {
        "bus": "\n".join(f"{n},'N{n}',110,{kinds[n - 1]},1,1,1,{voltages[n - 1]}" for n in (1, 2, 3)),
        "load": "2,'1',1,1,1,20,8\n3,'1',1,1,1,50,30",
        "generator": "1,'1',70,0,300,-300,1.02",
        "branch": "1,2,'1',0.01,0.08\n2,3,'1',0.02,0.12",
    }
    order = "bus load shunt generator branch transformer area dc vsc correction mtdc ms zone transfer owner facts"
    parts = [[own.get(name), sections.get(name), "0"] for name in f"{order} switched gne machine".split()]
    return "\n".join(["0,100,33", "", "", *(line for part in parts for line in part if line), "Q", ""])
