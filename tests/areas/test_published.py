"""The figures of Henriques's thesis."""

import json

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
from areas.grids import PUBLISHED, groups, thesis_system

SMALL = ["bus10_low", "bus10_high", "bus18_low", "bus18_high", "ieee14", "new_england39"]
KEYWORDS = {"overlap_rule": "overlap"}


@pytest.fixture(scope="module")
def case(reference_data):
    cases = json.loads((reference_data / "voltage-control-areas/expected.json").read_text())["cases"]
    grids = {name: pps.Grid(thesis_system(name, reference_data)) for name in [*SMALL, "ieee118", "brazil730"]}
    return lambda name: (grids[name], cases[name])


def areas_for(grid, expected, key):
    parameters = {KEYWORDS.get(name, name): value for name, value in expected[key]["parameters"].items()}
    enforce = parameters.pop("enforce_q_limits", expected["enforce_q_limits"])
    parameters.pop("report_areas_larger_than", None)
    if parameters.pop("splitting_modes", None):
        parameters |= {"sub_areas": True, "coverage": 0.7, "max_modes": 10}
    method = "mode_shape" if key.startswith("mode") else "row_angle"
    return pps.voltage_areas(grid, method=method, enforce_q_lims=enforce, **parameters)


def best_match(result, buses):
    members = result.bus.groupby("area").groups
    jaccard = {area: len(set(own) & set(buses)) / len({*own, *buses}) for area, own in members.items()}
    area = max(jaccard, key=jaccard.get)
    return area, jaccard[area]


@pytest.mark.parametrize("name", [*SMALL, "ieee118", "brazil730"])
def test_eigenvalues(case, name):
    grid, expected = case(name)
    figures = expected["eigenvalues"]
    count, enforce = len(figures["published_moduli"]), expected["enforce_q_limits"]
    found = pps.all_bus_modes(grid, n_modes=count, enforce_q_lims=enforce).eigenvalues
    np.testing.assert_allclose(found.abs(), figures["published_moduli"], rtol=figures["relative_tolerance"])
    np.testing.assert_allclose(found, figures["computed_signed"], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(pps.voltage_areas(grid, enforce_q_lims=enforce).eigenvalues[:count], found)


def test_all_543_sensitivities(case, reference_data):
    table = pd.read_csv(reference_data / "voltage-control-areas/published_sensitivities.csv")
    assert len(table) == 543
    for name, rows in table.groupby("case"):
        grid, expected = case(name)
        result, figures = pps.sensitivities(grid, map_per="susceptance"), expected["sensitivities"]
        cells = list(zip(rows.generator_bus, rows.pq_bus, strict=True))
        errors = result.generator_map.stack()[cells].to_numpy() - rows.sensitivity_pu_per_pu
        assert errors.abs().max() <= figures["absolute_tolerance"]
        errors = result.alpha_percent.stack()[cells].to_numpy() - rows.alpha_percent
        assert errors.abs().max() <= figures["alpha_tolerance_percent"]


@pytest.mark.parametrize("name", [*SMALL, "ieee118"])
def test_areas_and_pilots(case, name):
    grid, expected = case(name)
    keys = [key for key in expected if key.startswith(("mode_shape_areas", "mode_shape_sub", "row_angle"))]
    assert len(keys) >= 2
    for key in keys:
        figures, result = expected[key], areas_for(grid, expected, key)
        lists = figures["published"].values() if figures["status"] == "reproduced" else figures["computed"]
        assert groups(result) == set(map(frozenset, lists)), key
        if "computed_modes_examined" in figures:
            assert result.details["modes_examined"] == figures["computed_modes_examined"]
        pilots = figures.get("pilots", {})
        for label, ranked in pilots.get("computed", pilots.get("published", {})).items():
            area, _ = best_match(result, figures["published"][label])
            assert result.pilots.bus[area].tolist()[: len(ranked)] == ranked, (key, label)


@pytest.mark.parametrize("key", ["mode_shape_areas", "row_angle_areas"])
def test_brazil730(case, key):
    grid, expected = case("brazil730")
    figures, result = expected[key], areas_for(grid, expected, key)
    assert len(result.areas) == figures["computed_area_count"]
    assert result.details.get("modes_examined") == figures.get("computed_modes_examined")
    for label, buses in figures["published"].items():
        area, jaccard = best_match(result, buses)
        assert jaccard == pytest.approx(figures["jaccard_of_best_match"][label], abs=0.0051)
        assert result.areas.n_buses[area] == figures["computed_size_of_best_match"][label]
    ((label, ranked),) = figures["pilots"].get("computed", figures["pilots"]["published"]).items()
    # The first two by row angle tie to nine digits, so compare their scores.
    scores = result.pilots.loc[best_match(result, figures["published"][label])[0]].set_index("bus").score
    assert set(scores.index[:3]) == set(ranked)
    np.testing.assert_allclose(scores[ranked], scores.iloc[:3], rtol=1e-8)


def test_without_the_guard_one_mode_ends_the_search_early(case):
    options = PUBLISHED["brazil730"][0][0]
    assert (
        pps.voltage_areas(case("brazil730")[0], one_signed_guard=False, **options).details["modes_examined"]
        == 82
    )


def test_new_england_modes(case):
    grid, expected = case("new_england39")
    result, values = pps.all_bus_modes(grid), expected["reference_values"]
    for mode in (2, 3):
        for side in expected["mode_shape_order"]["published"][f"mode_{mode}"]:
            ranked = (result.shapes[mode] * np.sign(result.shapes[mode][side[0]])).nlargest(len(side))
            assert ranked.index.tolist() == side
    for table, key in (
        (result.shapes, "mode_shapes"),
        (result.participation, "largest_participation_factors"),
    ):
        for mode, entries in values[key].items():
            found = table[int(mode[-1])][list(map(int, entries))]
            np.testing.assert_allclose(found, list(entries.values()), atol=5.1e-5)
    classical = pps.qv_modes(grid, n_modes=3).eigenvalues
    np.testing.assert_allclose(classical, values["smallest_eigenvalues_of_pq_only_block"], atol=1e-6)


def test_ieee118_load_change_stays_in_its_area(case):
    grid, expected = case("ieee118")
    areas = {bus: label for label, own in expected["mode_shape_areas"]["published"].items() for bus in own}
    result = pps.area_decoupling(grid, areas=areas, area="1", curve=[1, 0.5], freeze="2", enforce_q_lims=True)
    change = result.vm_pu.loc[1] - result.vm_pu.loc[0]
    for bus, value in expected["decoupling"]["computed_voltage_change_pu"].items():
        assert change[int(bus)] == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("name", PUBLISHED)
def test_default_leaks_no_more_than_the_published_methods(case, name):
    grid, _ = case(name)
    for options, enforce in PUBLISHED[name]:
        rivals = [
            pps.voltage_areas(grid, enforce_q_lims=enforce, attach=on, **options) for on in (False, True)
        ]
        ours = pps.voltage_areas(grid, enforce_q_lims=enforce, n_areas=len(rivals[0].areas))
        assert ours.leakage <= min(rival.leakage for rival in rivals)
