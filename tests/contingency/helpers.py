import pandas as pd

import pp_security as pps
from random_nets import network


class Recorder:
    """An index that keeps every solution that it is shown."""

    name = "recorder"

    def __init__(self):
        self.seen = {}

    def severity(self, states):
        for k, outage in enumerate(states.outages):
            self.seen[frozenset(outage)] = {
                "vm_pu": pd.Series(states.vm_pu[k], states.grid.buses),
                "va_degree": pd.Series(states.va_degree[k], states.grid.buses),
                "loading": pd.Series(states.loading_percent[k], states.grid.branches.labels),
                "power": pd.DataFrame(states.power_mva[k], states.grid.branches.labels),
            }
        return states.loading_percent.max(axis=1)

    def __getitem__(self, outage):
        return self.seen[frozenset(outage)]


def recorded(net, **options):
    recorder = Recorder()
    return pps.contingencies(net, index=recorder, **options), recorder


def rated_ieee30(reference_data, *, q_limits=False):
    """IEEE 30 with the ratings of case30, and its generators' limits the right way round."""
    folder, net = reference_data / "contingency-selection", network("case_ieee30")
    for row in pd.read_csv(folder / "ieee30_branch_ratings.csv").itertuples():
        net[row.case_ieee30_element].loc[row.case_ieee30_index, "rating_mva"] = row.rating_mva
    if q_limits:
        limits = pd.read_csv(folder / "ieee30_gen_q_limits.csv", index_col="gen_index")
        net.gen[["min_q_mvar", "max_q_mvar"]] = limits[["min_q_mvar", "max_q_mvar"]]
    return net


def outages_of(table):
    pairs = zip(table.element_1, table.index_1, table.element_2, table.index_2, strict=True)
    return [tuple((t, int(i)) for t, i in (row[:2], row[2:]) if isinstance(t, str)) for row in pairs]


def same_tables(one, other):
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, other.tables()[name], check_exact=True)
