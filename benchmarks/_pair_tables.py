"""Every pair of outages of a grid, solved once and kept on disk for many seeds of a selector to replay."""

import contextlib
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower.networks as pn

import pp_security as pps
from _measure import matpower_case, reference_data
from pp_security_contingency import FlowIndex, VoltageIndex
from pp_security_contingency._run.scan import Outcomes, ScanEnded, combinations

INDICES = {"flow_mw": FlowIndex("mw"), "voltage": VoltageIndex()}
FOLDER = Path(tempfile.gettempdir()) / "pp_security_pair_tables"
ISLANDED, DIVERGED = np.nan, np.inf
TIE = 1e-7


def net_at(name, level):
    """A grid with its loads and its units' active power times `level`."""
    if name == "brazil730":
        net = pps.read_net(reference_data() / "real-files" / "730.pwf")
    elif hasattr(pn, name):
        net = getattr(pn, name)()
    else:
        net = matpower_case(name)
    net.load[["p_mw", "q_mvar"]] *= level
    for table in ("gen", "sgen"):
        net[table]["p_mw"] *= level
    return net


class Tabulate:
    """A selector that rates each power flow by both indices. The single outages are on the diagonal."""

    name = "tabulate"

    def __init__(self, path):
        self.path = path

    def select(self, scan):
        self.scan, count = scan, len(scan.candidates)
        if self.path.exists():
            return
        assessor, tables = scan._assessor, np.full((len(INDICES), count, count), ISLANDED)
        for block in (np.arange(count)[:, None], *combinations(count, 2)):
            connected = scan._by_size(block[np.isnan(scan.cut_off_mw(block))])
            for first in range(0, len(connected), scan._batch_size):
                batch = connected[first : first + scan._batch_size]
                severity = np.full((len(INDICES), len(batch)), DIVERGED)
                for places, states in assessor.engine.solve(assessor.cases(batch)).groups:
                    severity[:, places] = [index.severity(states) for index in INDICES.values()]
                tables[:, batch[:, 0], batch[:, -1]] = tables[:, batch[:, -1], batch[:, 0]] = severity
        FOLDER.mkdir(exist_ok=True)
        np.save(self.path, tables)


def pair_tables(name, level):
    """A scan of the grid, and a square table of severities for each index."""
    grid, selector = pps.Grid(net_at(name, level)), Tabulate(FOLDER / f"{name}_{level}.npy")
    outages = None
    if name == "brazil730":
        # Dozens of its outages fail alone, and giving up on all their pairs would take half an hour.
        singles = pps.contingencies(grid, progress=False).cases
        outages = sorted(singles.outage[singles.status != "diverged"])
    pps.contingencies(grid, order=2, outages=outages, selector=selector, progress=False)
    return selector.scan, dict(zip(INDICES, np.load(selector.path), strict=True))


class Replay:
    """A `Scan` that looks its cases up. With `shuffle`, the seed also draws the order of the candidates."""

    order, top, seconds_left = 2, 10, math.inf

    def __init__(self, scan, index, table, seed, *, shuffle=False, max_evaluations=None):
        count = len(scan.candidates)
        self.places = np.random.default_rng([seed, 1]).permutation(count) if shuffle else np.arange(count)
        self.candidates = [scan.candidates[place] for place in self.places]
        self._assessor = replace(scan._assessor, candidates=scan._assessor.candidates[self.places])
        self.index_name, self.seed, self.rng = index, seed, np.random.default_rng(seed)
        self.size, self.max_evaluations, self.notes = math.comb(count, 2), max_evaluations, []
        self.table, self.seen, self.n_evaluated = table, np.zeros(table.shape, dtype=bool), 0

    def _cells(self, vectors):
        rows = np.sort(self.places[np.asarray(vectors, dtype=int)], axis=1)
        return rows[:, 0], rows[:, -1]

    def evaluate(self, vectors):
        first, second = self._cells(vectors)
        cells = np.unique((first * len(self.table) + second)[~self.seen[first, second]])
        allowed = cells if self.max_evaluations is None else cells[: self.max_evaluations - self.n_evaluated]
        self.seen.flat[allowed] = True
        self.n_evaluated += len(allowed)
        if len(allowed) < len(cells):
            raise ScanEnded("max_evaluations")
        severity = self.table[first, second]
        status = np.select([np.isnan(severity), np.isinf(severity)], ["islanded", "diverged"], "solved")
        return Outcomes(status, severity)

    def cut_off_mw(self, vectors):
        return np.where(np.isnan(self.table[self._cells(vectors)]), 0.0, np.nan)

    def run(self, selector, worst):
        """The capture of `worst` and the share scanned, in percent, and whether the very worst was found."""
        with contextlib.suppress(ScanEnded):
            selector.select(self)
        found = self.table[np.triu(self.seen, 1)]
        found, last = found[np.isfinite(found)], worst[-1]
        # As in `capture_rate`, ties fill only the places that the strictly worse cases leave.
        worse = (found > last * (1 + TIE)).sum()
        tied = min((np.abs(found - last) <= last * TIE).sum(), (worst <= last * (1 + TIE)).sum())
        has_worst = found.max(initial=0) >= worst[0] * (1 - TIE)
        return 100 * (worse + tied) / len(worst), 100 * self.n_evaluated / self.size, 100.0 * has_worst


def worst_of(table, count=10):
    """The severities of the worst pairs that have a solution, without those of no severity."""
    pairs = table[np.triu_indices(len(table), 1)]
    return -np.sort(-pairs[np.isfinite(pairs) & (pairs > 0)])[:count]
