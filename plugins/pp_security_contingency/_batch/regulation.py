"""Regulators in a batch: what an outage does to them, and where they end up."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_security import Solver
from pp_security.solver import kernel
from pp_security.solver.kernels import IN_BAND, OUT, PV, STATUSES, Regulators, System, at_limit

MOVE_COLUMNS = ("element", "element_index", "kind", "bus", "setting", "before", "after", "status")
# In positions. After any outage, every continuous device of a grid moves by a trace.
_LEAST_LISTED_MOVE = 0.01


class Moves(NamedTuple):
    """Where the devices stand after each case of a batch. `own` is scratch, as `intact` between cases."""

    intact: Regulators
    own: Regulators
    position: np.ndarray  # (cases, devices)
    status: np.ndarray


@kernel(allocates=False)
def stop_devices(moves: Moves, is_off: np.ndarray) -> None:
    ladders = moves.own.ladders
    for device in range(len(moves.own.position)):
        for part in range(ladders.first_part[device], ladders.first_part[device + 1]):
            if ladders.part_branch[part] >= 0 and is_off[ladders.part_branch[part]]:
                moves.own.status[device] = OUT


@kernel(allocates=False)
def record_and_return(moves: Moves, case: int, intact: System, changed: System) -> None:
    """Keep a case's positions, and put the devices back by copying."""
    own, ladders = moves.own, moves.own.ladders
    for device in range(len(own.position)):
        moves.position[case, device], moves.status[case, device] = own.position[device], own.status[device]
        own.position[device], own.status[device] = moves.intact.position[device], moves.intact.status[device]
    for part in range(len(own.stamped)):
        for entry in range(4):
            own.stamped[part, entry] = moves.intact.stamped[part, entry]
            changed.y[ladders.part_entries[part, entry]] = intact.y[ladders.part_entries[part, entry]]


def remote_nodes(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The nodes whose units have a regulator, and those whose loss changes what other units aim at."""
    if not len(system.droop):
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    is_afar = system.regulated != np.arange(len(system.kind))
    has_units = (system.kind == PV) | at_limit(system.kind)
    # A unit at the held bus goes back to its own set point when the others are gone.
    leads = is_afar & has_units[system.regulated]
    acting = np.flatnonzero(is_afar | (system.droop[:, 1] > 0))
    return acting, np.union1d(system.regulated[is_afar], np.flatnonzero(leads))


class Devices:
    """The tap changers, banks and phase shifters of a solved intact grid.

    A move is coded as a negative check, so that it is kept and dropped with its case's violations.
    """

    def __init__(self, base: Solver, intact: Regulators) -> None:
        self._base, self.intact, ladders = base, intact.copy(), intact.ladders
        self._owner = np.repeat(np.arange(len(intact.position)), np.diff(ladders.first_part))
        self._is_branch = np.bincount(self._owner, ladders.part_shunt < 0) > 0
        is_near = (ladders.part_nodes == ladders.held[self._owner, None]).any(axis=1)
        self._holds_afar = np.bincount(self._owner, is_near) == 0

    def room(self, own: Regulators, count: int) -> Moves:
        intact = self.intact
        return Moves(intact, own, np.tile(intact.position, (count, 1)), np.tile(intact.status, (count, 1)))

    def ran_away(self, moves: Moves) -> np.ndarray:
        """The cases in which a device moved in vain for a distant bus, which may be in another island."""
        in_vain = (moves.position != self.intact.position) & (moves.status != IN_BAND)
        return in_vain[:, self._holds_afar].any(axis=1)

    def changes_branches(self, moves: Moves) -> np.ndarray:
        return (moves.position != self.intact.position)[:, self._is_branch].any(axis=1)

    def admittance(self, intact: np.ndarray, position: np.ndarray) -> np.ndarray:
        """That of all branches, with the devices at some positions."""
        ladders, admittance = self.intact.ladders, intact.copy()
        parts = np.flatnonzero((position != self.intact.position)[self._owner] & (ladders.part_shunt < 0))
        admittance[ladders.part_branch[parts]] = ladders.admittances(parts, position[self._owner[parts]])
        return admittance

    def read(self, solver: Solver, moves: Moves, case: int) -> None:
        """Take a case's positions from a solver of its own."""
        if (own := solver.regulators) is None:
            return
        if len(own.position) == len(self.intact.position):
            moves.position[case], moves.status[case] = own.position, own.status
            return
        theirs = solver.regulation()["device"]
        pairs = pd.concat([self._table["device"], theirs[theirs >= 0]], axis=1, join="inner").to_numpy()
        moves.position[case, pairs[:, 0]] = own.position[pairs[:, 1]]
        moves.status[case, pairs[:, 0]] = own.status[pairs[:, 1]]

    def coded(self, moves: Moves, solved: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The case, check and value of each device that has moved, or has newly failed to hold its band."""
        fails = (moves.status != self.intact.status) & (moves.status != IN_BAND) & (moves.status != OUT)
        has_moved = np.abs(moves.position - self.intact.position) > _LEAST_LISTED_MOVE
        case, device = np.nonzero((has_moved | fails) & solved[:, None])
        return case, -1 - (device * len(STATUSES) + moves.status[case, device]), moves.position[case, device]

    @cached_property
    def _table(self) -> pd.DataFrame:
        table = self._base.copy().regulation()
        return table[table["device"] >= 0]

    def decoded(self, check: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
        """A row for each element of each coded move, and which move that is."""
        device, status = np.divmod(-1 - check.astype(np.int64), len(STATUSES))
        table = self._table.reset_index().rename(columns={"table": "element", "index": "element_index"})
        table["part"] = self.intact.ladders.first_part[table["device"]] + table.groupby("device").cumcount()
        rows = pd.DataFrame({"device": device, "move": np.arange(len(check))}).merge(table, on="device")
        move = rows["move"].to_numpy()
        rows = rows.assign(
            before=rows["after"],
            after=self.intact.ladders.settings(rows["part"].to_numpy(), position[move]),
            status=np.array(STATUSES, dtype=object)[status[move]],
        )
        # Of a bank that has moved, only the shunts that did.
        shown = ((rows["before"] != rows["after"]) | (rows["status"] != STATUSES[IN_BAND])).to_numpy()
        return move[shown], rows.loc[shown, list(MOVE_COLUMNS)]
