import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pp_security import OptionError
from pp_security.search import minimize
from pp_security_optimizers import GeneticAlgorithm
from pp_security_optimizers._chromosomes import Encoding
from pp_security_optimizers._evolution import Evolution, Suppression
from search.problems import Ieee30Outages, Subsets, rugged


@pytest.mark.parametrize(
    ("reserve", "table_3"),
    [
        (0.0, [18.18, 16.36, 14.55, 12.73, 10.91, 9.09, 7.27, 5.45, 3.64, 1.82]),
        (0.2, [16.55, 15.09, 13.64, 12.18, 10.73, 9.27, 7.82, 6.36, 4.91, 3.45]),
    ],
)
def test_selection_has_the_published_probabilities(reserve, table_3):
    settings = GeneticAlgorithm(population=10, selection_reserve=reserve, crossover_rate=0, mutation_rate=0)
    assert (100 * settings.selection_probabilities()).round(2).tolist() == table_3

    class Spinner:
        name = "spinner"

        def run(self, search):
            # The first 80 attempts of a generation have the set mutation rate, here none.
            evolution = Evolution(settings, search)
            drawn.extend(
                c for _ in range(1000) for c in itertools.islice(evolution._children([*range(10)]), 80)
            )

    drawn = []
    minimize(Subsets(rugged, 16, 1), Spinner(), seed=0)
    assert 100 * np.bincount(drawn) / len(drawn) == pytest.approx(table_3, abs=0.4)


def test_the_presets_are_the_published_tables(reference_data):
    table = pd.read_csv(reference_data / "contingency-selection" / "published_ga_settings.csv").fillna(0)
    final = table[table.stage == "final"]
    assert len(final) == 6
    for _, row in final.iterrows():
        ga = GeneticAlgorithm.preset(
            f"{row.system.replace('real810', 'large')}_{row.index_name}_n{row.order}"
        )
        rates = [ga.crossover_rate, ga.multipoint_share, ga.mutation_rate, ga.selection_reserve]
        ours = [ga.generations, ga.population, ga.elite, *(100 * rate for rate in rates), ga.epidemic or 0]
        ours += [*(ga.suppression or (0, 0, 0)), *(ga.local_search or (0, 0, 0))]
        assert ours == pytest.approx(row["generations":"local_search_inserted"].tolist())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "column"),
    [("ieee30_voltage_n2", "pi_voltage"), ("ieee30_flow_n2", "pi_flow_mw")],
)
def test_capture_of_double_outages_on_ieee30(reference_data, preset, column):
    problem = Ieee30Outages(reference_data, column, k=2)
    results = [minimize(problem, f"genetic_{preset}", seed=seed) for seed in range(100)]
    capture, scanned, _ = problem.statistics(results)
    assert capture >= 85
    assert scanned <= 65


def test_masks_have_the_published_cuts():
    encoding = Encoding(Subsets(rugged, 41, 2), random.Random(0))
    cuts = [((mask ^ mask >> 1) & 0x7FF).bit_count() for mask in encoding.multipoint_masks]
    assert encoding.n_bits == 12
    assert len(set(encoding.multipoint_masks)) == sum(math.comb(11, n) for n in range(2, 7))
    assert set(cuts) == {2, 3, 4, 5, 6}
    triples = Encoding(Subsets(rugged, 41, 3), random.Random(0))
    assert sorted(triples.decode(mask) for mask in triples.swap_masks) == [
        [0, 0, 63],
        [0, 63, 0],
        [0, 63, 63],
    ]
    assert triples.decode(triples.encode([40, 0, 17])) == [40, 0, 17]


def test_suppression_bans_after_the_streak_and_lifts_after_the_duration():
    suppression, bans = Suppression(count=2, streak=2, duration=2), []
    for elite in (["ab", "ac"], ["ab", "cd"], ["ab", "ac"], ["ab", "ac"], ["bd", "ce"], ["bd", "ce"]):
        suppression.update(elite)
        bans.append("".join(suppression.banned))
    assert bans == ["", "", "", "a", "a", ""]


def generations_of(settings, function=rugged):
    """The populations that a run breeds, as (parents, children) lists of vectors, best first."""
    bred = []

    class Watched(Evolution):
        def _next_population(self, population, generation):
            following = super()._next_population(population, generation)
            bred.append(
                [[*map(self._encoding.decode, sorted(p, key=p.get))] for p in (population, following)]
            )
            return following

    class Watcher:
        name = "watcher"

        def run(self, search):
            Watched(settings, search).run()

    minimize(Subsets(function, 200, 2), Watcher(), seed=1)
    return bred


def test_each_generation_is_full_and_valid_and_keeps_the_elite():
    bred = generations_of(GeneticAlgorithm(generations=30, elite=4, epidemic=None))
    assert len(bred) == 30
    for parents, children in bred:
        assert len(children) == 24
        assert all(first != second and max(first, second) < 200 for first, second in children)
        assert all(member in children for member in parents[:4])


def test_a_suppressed_item_survives_in_the_elite_only():
    for parents, children in generations_of(
        GeneticAlgorithm(elite=1, suppression=(1, 1, 1), local_search=None)
    ):
        assert [child for child in children if set(child) & set(parents[0])] == [parents[0]]


def test_an_epidemic_replaces_everyone_after_the_stall():
    bred = generations_of(GeneticAlgorithm(generations=12, epidemic=3), lambda x: np.zeros(len(x)))
    assert len(bred) == 9
    assert [before[1] == after[0] for before, after in itertools.pairwise(bred)] == [
        True,
        True,
        False,
    ] * 2 + [True] * 2
    assert not any(member in bred[3][0] for member in bred[2][1])


def test_local_search_inserts_the_best_exchange_between_the_leaders():
    settings = GeneticAlgorithm(generations=1, crossover_rate=0, local_search=(1, 2, 1))
    [[parents, children]] = generations_of(settings)
    (a, b), (c, d) = parents[:2]
    assert min([a, d], [c, b], key=lambda pair: rugged(np.array([sorted(pair)]))[0]) in children


def test_an_unknown_preset_is_named():
    with pytest.raises(OptionError, match="Did you mean 'large_flow_n2'"):
        GeneticAlgorithm.preset("large_flow")


def test_the_defaults_are_the_preset_that_the_docstring_names():
    assert GeneticAlgorithm() == replace(GeneticAlgorithm.preset("ieee30_voltage_n2"), name="genetic")
