"""levels.json: one row of four peers in a cycle, and the partners and slots that cycles give."""

from golden.forms import plain, vector
from golden.rows import cluster_vector, code_row
from golden.sites import CYCLE, ROW, SECRET, SQUARE, TRIANGLES, ledger_in_cycle
from p2pstore.code.layout import cycles
from p2pstore.model.manifest import Fold, Manifest


def cluster_in_cycle(site):
    """`site` has folded the piece of its neighbor, and then those of its partners."""
    own, agreed = site.parameters, ledger_in_cycle(site)
    others = [SQUARE[agreement.peer] for agreement in agreed.agreements]
    folds = tuple(
        Fold(other.piece, a.takes, a.cycle.slots(site.id) if a.cycle else own.fold_rows)
        for other, a in zip(others, agreed.agreements, strict=True)
    )
    manifest = Manifest(own.k, own.parity_columns, site.piece, folds)
    crosses, bodies = code_row(site, manifest, others)
    return cluster_vector(
        site,
        manifest,
        bodies,
        terms=plain(site.terms),
        ledger=plain(agreed),
        hierarchy=cycles.hierarchy(site.id, own, [others[0].parameters.delta], [CYCLE]),
        folded_cross_parities=[cross.hex() for cross in crosses],
    )


def cycle_vector(cycle):
    seats = {
        peer: {"partners": cycle.partners(peer), "slots": cycle.slots(peer)} for peer in cycle.peers
    }
    return vector(cycle, peers=seats)


def level_vectors():
    return {
        "secret": SECRET.hex(),
        "row": ROW,
        "path": f"rows/1/{ROW}",
        "cycles": [cycle_vector(cycle) for cycle in (CYCLE, TRIANGLES)],
        "clusters": [cluster_in_cycle(site) for site in SQUARE.values()],
    }
