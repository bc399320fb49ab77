"""Against the thesis's arithmetic, ANDES's index, and a table of all 729 plans of the two-area system."""

import json

import numpy as np
import pandas as pd
import pytest

import pp_security as pps
import pp_security_dynamics as dyn
from dynamics.systems import branch, case, site
from pp_security.search import ScoreCache, minimize
from pp_security_facts import FactsProblem, Prices, plan_score

SITES = ["7", "8", "9", "6-7", "7-8a", "8-9a"]


@pytest.fixture(scope="module")
def folder(reference_data):
    return reference_data / "facts-placement"


@pytest.fixture(scope="module")
def expected(folder):
    return json.loads((folder / "expected.json").read_text())["benchmarks"]


def study(system):
    net = case(system, ["pss"] if system == "kundur" else [])
    bus, duration_s, opened = (8, 0.1, "8-9b") if system == "kundur" else (5, 0.15, "5-6")
    return net, dyn.Fault(bus, duration_s=duration_s, trip=branch(net, opened))


@pytest.fixture(scope="module")
def every_plan():
    net, fault = study("kundur")
    # The reference has no least size.
    return pps.place_facts(
        net,
        disturbances=fault,
        candidates=[site(net, name) for name in SITES],
        cost_divisor=np.inf,
        min_size_mvar=0,
    )


def test_the_score_of_the_thesis():
    assert plan_score(1.197, 3335.59, 1e4) == pytest.approx(1.243, abs=5e-4)
    assert plan_score(1.078, 9618.6, 1e4) == pytest.approx(1.4447, abs=5e-4)
    assert plan_score(1.197, 3335.59, 1e4, "linear") == pytest.approx(1.53, abs=5e-3)
    assert plan_score(0.865, 36239.21, np.inf) == 0.865
    assert Prices().costs(["svc"], [100]) == pytest.approx([29619.84])


def test_the_prices_follow_from_the_regulators_price_of_one_svc():
    """Table 6.4, in reais for 100 Mvar. The thesis prints no sizes, so its plans' costs go unchecked."""
    equipment, accessories, works = 29_585_219.41, 35_182.19, 3_448_823.65
    prices = Prices()
    assert prices.per_mvar["svc"] == pytest.approx(equipment / 1e3 / 100, abs=0.005)
    # Table 6.5 divides the fixed part by 100 too, so its SVC costs a tenth less than that of Table 6.4.
    assert prices.fixed["svc"] == pytest.approx((accessories + works) / 1e3 / 100, abs=0.005)
    svc, tcsc, statcom, sssc = prices.costs(["svc", "tcsc", "statcom", "sssc"], [100] * 4)
    assert [tcsc, statcom, sssc] == pytest.approx([svc, 1.25 * svc, 1.25 * svc], rel=1e-4)


def test_a_device_is_bought_for_its_dearest_disturbance(folder):
    """The printed costs stand in for sizes, at a price of 1. That checks the rule, and not the prices."""
    table = pd.read_csv(folder / "thesis/rio_grande_do_sul_costs.csv")
    unit = Prices(per_mvar={"svc": 1, "statcom": 1}, fixed={"svc": 0, "statcom": 0})
    total = unit.costs(table.device.tolist(), table.iloc[:, 2:].to_numpy().T).sum()
    assert total == pytest.approx(18493.28, abs=0.005)


@pytest.mark.parametrize(
    ("name", "system", "side"),
    [
        ("kundur_avr", "kundur", "before"),
        ("kundur_avr + tcsc:6-7 tcsc:7-8a", "kundur", "after"),
        ("ieee14", "ieee14", "before"),
    ],
)
def test_the_index_against_andes(expected, name, system, side):
    reference, (net, fault) = expected["ifq"]["cases"][name]["andes"], study(system)
    sites = [branch(net, name) for name in (["6-7", "7-8a"] if system == "kundur" else ["1-5"])]
    result = pps.place_facts(net, disturbances=fault, candidates=sites, devices=["tcsc"], cost_divisor=np.inf)
    terms = result.terms.groupby("term")[side].sum()
    assert terms.sum() == pytest.approx(reference["ifq"], abs=0.02)
    for term in "abcdefghijk":
        assert terms.get(term, 0) == pytest.approx(reference[term], abs=0.02 if term in "ijk" else 0)
    if side == "after":
        np.testing.assert_allclose(result.plan.size_mvar, reference["size"], rtol=0.01)


@pytest.mark.slow
def test_all_729_plans(folder, every_plan):
    reference, net = pd.read_csv(folder / "reference/kundur_all_plans.csv"), case("kundur")
    places = ["{} {}".format(*site(net, name)) for name in SITES]
    labels = [
        ", ".join(f"{device} at {place}" for device, place in zip(row, places, strict=True) if device)
        or "none"
        for row in reference.iloc[:, :6].fillna("").to_numpy()
    ]
    ours, stable = every_plan.evaluated.set_index("devices").loc[labels], reference.stable.to_numpy() == 1
    assert (ours.status == "stable").tolist() == stable.tolist()
    assert ours.status[~stable].str.startswith("lost_synchronism").all()
    assert (np.abs(ours.penalty[stable] - reference.ifq[stable].to_numpy()) < 0.05).sum() >= 716
    np.testing.assert_allclose(ours.investment[stable], reference.investment_kbrl[stable], rtol=0.002)


@pytest.mark.parametrize("number", range(4))
def test_the_optimum_at_each_cost_divisor(expected, every_plan, number):
    optimum, net = expected["placement"]["optima"][number], case("kundur")
    plans = every_plan.evaluated
    scores = np.hypot(plans.penalty, plans.investment / (optimum["cost_divisor"] or np.inf))
    wanted = [text.split(":") for text in optimum["plan"].split()]
    assert plans.devices[scores.idxmin()] == ", ".join(
        "{} at {} {}".format(d, *site(net, s)) for d, s in wanted
    )
    assert scores.min() == pytest.approx(optimum["fa"], abs=0.02)
    assert (every_plan.proven, every_plan.n_evaluated) == (True, 729)


def test_the_immune_search_on_the_simulator():
    net, fault = study("kundur")
    problem, cache = (
        FactsProblem(net, disturbances=fault, candidates=[site(net, name) for name in SITES]),
        ScoreCache(),
    )
    for seed in range(3):
        assert minimize(problem, "clonal", seed=seed, cache=cache).vector.tolist() == [0, 0, 0, 1, 0, 0]


@pytest.mark.parametrize("cost_divisor", [np.inf, 1e4])
def test_the_14_bus_studies_run(folder, cost_divisor):
    """The whole searches are in benchmarks/facts.py."""
    net, fault = study("ieee14")
    sites = [site(net, name) for name in [*pd.read_csv(folder / "thesis/ieee14_candidates.csv").site, "13"]]
    options = {"optimizer": "clonal", "seed": 1, "max_evaluations": 50, "cost_divisor": cost_divisor}
    result = pps.place_facts(net, disturbances=fault, candidates=sites, **options)
    assert (len(result.candidates), result.bare_penalty) == (29, 3)
    assert result.penalty == 0
    assert result.score < result.bare_penalty
