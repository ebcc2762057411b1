"""The sections of a RAW file and the fields of their records, by revision.

Fields have the names that RAWX gives them, and ``_`` is one that a power flow does not need.
"""

REVISIONS = range(29, 36)
BLOCKS = 8  # of a switched shunt

TITLES = {
    **{"system": "system-wide", "bus": "bus", "load": "load", "fixshunt": "fixed shunt", "generator": "generator"},
    **{"acline": "branch", "sysswd": "switching device", "transformer": "transformer", "area": "area"},
    **{"twotermdc": "two-terminal DC", "vscdc": "VSC", "impcor": "impedance correction"},
    **{"ntermdc": "multi-terminal DC", "msline": "multi-section", "zone": "zone", "iatrans": "transfer"},
    **{"owner": "owner", "facts": "FACTS", "swshunt": "switched shunt", "gne": "GNE device"},
    "indmach": "induction machine",
}
_SINCE = {"system": 34, "fixshunt": 31, "sysswd": 34, "gne": 32, "indmach": 33}


def sections(revision: int) -> list[str]:
    """In the file's order. What may follow them is the layout of substations, which the bus data already sum up."""
    names = [name for name in TITLES if revision >= _SINCE.get(name, 0)]
    if revision < 31:
        names.remove("swshunt")
        names.insert(names.index("vscdc") + 1, "swshunt")
    return names


def layouts(revision: int) -> dict[str, list[list[str]]]:
    """For each table, the fields on each line of a record."""

    def since(first: int, new: str, old: str = "") -> str:
        return new if revision >= first else old

    more_ratings = since(34, " _" * 10, " _")
    node = since(35, "_")  # of a substation, after the number of a regulated bus
    blocks = " ".join(f"{since(35, f's{n}')} n{n} b{n}" for n in range(1, BLOCKS + 1))
    lines = {
        "bus": [f"ibus name baskv ide {since(31, 'area zone owner vm va nvhi nvlo', 'gl bl area zone vm va owner')}"],
        "load": [f"ibus loadid stat area zone pl ql ip iq yp yq owner {since(31, 'scale _ dgenp dgenq dgenm')}"],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [
            f"ibus machid pg qg qt qb vs ireg {since(35, 'nreg')} _ _ _ _ _ _ stat rmpct _ _ {since(35, '_')} "
            f"{'_ ' * 8} wmod wpf"
        ],
        "acline": [f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} rate1 rate2 {more_ratings} gi bi gj bj stat"],
        "sysswd": [f"ibus jbus ckt xpu rate1 rate2 {more_ratings} stat _ _ _ name"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat {'_ ' * 9} {since(34, 'zcod')}",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
            *(
                f"windv{n} nomv{n} ang{n} wdg{n}rate1 wdg{n}rate2 {more_ratings} cod{n} cont{n} {node} "
                f"rma{n} rmi{n} _ _ ntp{n} tab{n}"
                for n in "123"
            ),
        ],
        "twotermdc": [
            "name mdc rdc setvl vschd _ rcomp",
            *(f"ip{n} nb{n} anmx{n} anmn{n} rc{n} xc{n} ebas{n} tr{n} tap{n} tmx{n} tmn{n}" for n in "ri"),
        ],
        "vscdc": [
            "name mdc rdc",
            *(
                f"ibus{n} type{n} mode{n} dcset{n} acset{n} aloss{n} bloss{n} minloss{n} smax{n} _ _ maxq{n} minq{n} "
                f"vsreg{n} {node} rmpct{n}"
                for n in "12"
            ),
        ],
        "impcor": ["itable tap refact imfact"],
        "ntermdc": ["name nconv ndcbs ndcln mdc vconv _ vconvn"],
        "ntermdcconv": ["name ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn _ setvl"],
        "ntermdcbus": ["name idc ib"],
        "ntermdclink": [f"name idc jdc _ {since(31, '_')} rdc"],
        "facts": [f"name ibus jbus mode pdes qdes vset shmx _ _ _ _ _ _ {since(30, 'rmpct')} _ set1 set2 _ fcreg"],
        "swshunt": [
            f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} _ _ _ {node} {since(30, '_')} _ binit {blocks}"
        ],
        "gne": ["name stat bus1 bus2"],
        "indmach": ["ibus imid stat _ _ _ _ _ _ _ mbase ratekv pcode pset _ _ _ _ _ ra xa xm r1 x1 r2 x2 x3"],
    }
    return {table: [line.split() for line in record] for table, record in lines.items()}
