"""An order of the buses that follows from the grid itself, for breaking ties without bus numbers."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_security_areas._linear.model import QVModel, membership

_MOST_ROUNDS = 300
_ROUNDING = 1e-8


def levels(values: np.ndarray) -> np.ndarray:
    """The rank of each value, equal for values that differ by rounding alone."""
    order = np.argsort(values)
    ranks = np.zeros(len(values), dtype=np.int64)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > _ROUNDING)
    return ranks


def label_rank(model: QVModel) -> np.ndarray:
    """For each row of `net.bus`, its rank by name, then by coordinates, and only then by index."""
    bus = model.grid.net.bus
    texts = [bus[column].astype(str).to_numpy(dtype=str) for column in ("geo", "name") if column in bus]
    return np.argsort(np.lexsort([bus.index.to_numpy(), *texts]))


def canonical_rank(model: QVModel) -> np.ndarray:
    """The place of each position in an order that renumbering changes only by a symmetry of the grid.

    Positions are told apart by their own data and then by their neighbours'. Where mirror images remain, one
    is singled out and its neighbours are told apart again, so that all later ties fall the same way round.
    """
    if "canonical_rank" not in model.cache:
        links = model.links.tocoo()
        strength = levels(np.log(links.data))
        own = [np.asarray(model.links.sum(axis=1)).ravel(), model.vm_pu]
        colour = _combined(*(levels(np.log1p(values)) for values in own), model.is_held, model.has_source)
        fallback = np.full(len(model) + 1, len(model.grid.buses))
        np.minimum.at(fallback, model.positions(model.grid.buses), label_rank(model))
        for _ in range(_MOST_ROUNDS):
            colour = _refined(colour, links, strength)
            if colour.max() + 1 == len(model):
                break
            colour = _combined(colour, _singled_out(colour, model.links, fallback[:-1]))
        model.cache["canonical_rank"] = _combined(colour, fallback[:-1])
    return model.cache["canonical_rank"]


def _combined(*keys: np.ndarray) -> np.ndarray:
    """Dense ranks by the first key, then the second, and so on."""
    order = np.lexsort(keys[::-1])
    differs = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    ranks = np.zeros(len(order), dtype=np.int64)
    ranks[order[1:]] = np.cumsum(differs)
    return ranks


def _refined(colour: np.ndarray, links: sparse.coo_matrix, strength: np.ndarray) -> np.ndarray:
    while colour.max() + 1 < len(colour):
        # A sum of scrambled codes stands for the multiset of a position's links.
        code = (colour[links.col] * (len(strength) + 1) + strength + 1).astype(np.uint64)
        for _ in range(2):
            code *= np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(29)
        around = np.zeros(len(colour), dtype=np.uint64)
        np.add.at(around, links.row, code)
        finer = _combined(colour, around)
        if finer.max() == colour.max():
            break
        colour = finer
    return colour


def _singled_out(colour: np.ndarray, links: sparse.csr_matrix, fallback: np.ndarray) -> np.ndarray:
    """One position from each family of tied ones. Families that do not touch are independent."""
    tied = np.flatnonzero(np.bincount(colour)[colour] > 1)
    classes = membership(colour[tied])
    family = connected_components(classes @ links[tied][:, tied] @ classes.T, directed=False)[1][colour[tied]]
    order = np.lexsort((fallback[tied], colour[tied]))
    chosen = np.zeros(len(colour), dtype=bool)
    chosen[tied[order[np.unique(family[order], return_index=True)[1]]]] = True
    return chosen
