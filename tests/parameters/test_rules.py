import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import walleye_ad as wa
from tests.support import grid
from walleye_ad.labels import Dimension, Layout
from walleye_ad.parameters.links import Link
from walleye_ad.parameters.resolve import Quantity, resolve
from walleye_ad.parameters.rules import as_rules
from walleye_ad.parameters.space import build_space

YEAR, AGE = Dimension("year", tuple(range(2000, 2006)), cut=frozenset({2006})), Dimension("age", (2, 3, 4))
REGION, TO = (Dimension(name, ("east", "mid", "west")) for name in ("region", "to_region"))
RATE = Quantity("rate", "", Layout.of(YEAR, AGE, REGION), Link.LOG)
MOVEMENT = Quantity("movement", "", Layout.of(AGE, REGION, TO), Link.SHARE, None, ("region", "to_region"))


def resolved(rules, quantity=RATE):
    return resolve(quantity, as_rules(rules, quantity.name))


def test_the_last_rule_that_covers_a_cell_wins():
    rules = [0.1, wa.Estimate(where={"age": [2, 3]}, by="age"), wa.Fixed(0.5, where={"age": 3, "region": "mid"})]
    found = resolved(rules)
    np.testing.assert_array_equal(found.slot[0], [[0, 0, 0], [1, -1, 1], [-1, -1, -1]])
    assert (found.fixed[0, 1, 1], found.fixed[0, 2, 0]) == (0.5, 0.1)
    assert found.names == ["rate[age=2]", "rate[age=3, region=east west]"]


def test_a_rule_that_is_wholly_overridden_makes_no_parameter():
    assert resolved([wa.Estimate(by=["year"]), 0.2]).size == 0


def test_groups_share_and_other_levels_stand_alone():
    found = resolved({"by": ["age", "region"], "groups": {"region": [["east", "west"]], "age": [[3, "4+"]]}})
    np.testing.assert_array_equal(found.slot[0], [[0, 1, 0], [2, 3, 2], [2, 3, 2]])


def test_blocks_start_new_parameters_and_may_lie_in_years_that_were_cut():
    found = resolved({"blocks": [2002, 2005, 2006]})
    np.testing.assert_array_equal(found.slot.ravel(), [0, 0, 1, 1, 1, 2])
    assert found.names == ["rate[year=2000-2001]", "rate[year=2002-2004]", "rate[year=2005]"]


def test_cells_that_the_model_lacks_get_no_parameter():
    layout = RATE.layout.only(~((RATE.layout.positions["year"] < 2) & (RATE.layout.positions["region"] == 0)))
    assert resolved({"by": ["year", "region"]}, Quantity("rate", "", layout, Link.LOG)).size == 6 * 3 - 2


def test_a_table_fixes_the_cells_that_it_lists_and_says_what_it_left():
    table = pd.DataFrame({"value": [0.3, 0.4, np.nan, 0.9], "year": [2001, 2003, 2004, 1990]})
    found = resolved([wa.Estimate(), table])
    np.testing.assert_array_equal(found.slot.ravel(), [0, -1, 0, -1, 0, 0])
    np.testing.assert_array_equal(found.fixed.ravel()[[1, 3]], [0.3, 0.4])
    assert found.notes == ("the rate table: 1 row outside the model's years went unused.",)


def test_estimated_shares_divide_what_the_fixed_ones_leave():
    rules = [
        {},
        wa.Fixed(0.4, {"region": "east", "to_region": "mid"}),
        wa.Fixed(1, {"region": "west", "to_region": "west"}),
    ]
    space = build_space([resolved(rules, MOVEMENT)], {})
    assert space.free.sum() == 1 + 2 + 0
    shares = space.cells("movement").values(space.natural(np.zeros(len(space.start))), np)
    np.testing.assert_allclose(shares[0], [[0.3, 0.4, 0.3], [1 / 3, 1 / 3, 1 / 3], [0, 0, 1]])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"bye": ["age"]}, "rate: unknown key 'bye'. Did you mean 'by'?"),
        ([0.1, {"by": ["regoin"]}], "rate, rule 2: unknown dimension 'regoin'. Did you mean 'region'?"),
        ({"where": {"region": "wets"}}, "unknown region 'wets'. Did you mean 'west'?"),
        ({"where": {"age": 9}}, "unknown age 9. The model has 2-4."),
        ({"blocks": [20002]}, "blocks: unknown year 20002"),
        ({"blocks": [2003, 2001]}, "rising order"),
        ({"groups": {"age": [[2, 3]]}}, "'age' is in groups, so it must be in by too"),
        ({"by": "age", "groups": {"age": [2, 3]}}, "list of lists"),
        ({"by": "age", "groups": {"age": [[2, 3], [3, 4]]}}, "age 3 is in two groups"),
        ({"where": {"age": 2}}, "no rule covers the cell age=3"),
        ({"value": 0.2, "by": ["age"]}, "a rule with a value is known, so it cannot have 'by'"),
        (-0.1, "the value is -0.1, but must be 0 or more"),
        (True, "value must be a number"),
        ({"start": 0}, "strictly between"),
        ({"start": 2, "bounds": [0, 1]}, "outside its bounds"),
        ({"bounds": [1, 0.5]}, "a lower and then a higher"),
        ({"phase": -1}, "To hold cells fixed, give a value"),
        ({"prior": {"lognorml": {"median": 1, "sd": 1}}}, "Did you mean 'lognormal'?"),
        ({"prior": {"lognormal": {"mean": 1, "sd": 1}}}, "unknown key 'mean'. Did you mean 'median'?"),
        ({"prior": {"lognormal": {"median": 1, "sd": 0}}}, "sd of a lognormal prior must be a positive number"),
        ({"prior": wa.Beta(2, 2)}, "a beta prior covers only 0 to 1"),
        (grid(age=[2, 3, 3]).assign(value=1), "the rate table, row 2: duplicate of row 1 (age=3)"),
        (grid(region=["east", "north"]).assign(value=1), "the rate table, row 1: unknown region 'north'"),
        (grid(ages=[2]).assign(value=1), "unknown column 'ages' in the header. Did you mean 'age'?"),
    ],
)
def test_a_bad_rule_is_named_with_its_cause(rules, message):
    with pytest.raises(wa.InputError) as caught:
        resolved(rules)
    assert message in str(caught.value)


@pytest.mark.parametrize("share", [0.333, 0.5])
def test_known_shares_that_miss_1_are_not_rescaled(share):
    with pytest.raises(wa.InputError, match=f"known shares for region=east sum to {3 * share:.7g}, not 1"):
        resolved(share, MOVEMENT)


LEVELS = {each.name: each.levels for each in (YEAR, AGE, REGION)}
CELLS = grid(**LEVELS).to_dict("records")


def some_of(levels, least, most):
    return st.lists(st.sampled_from(levels), min_size=least, max_size=most, unique=True)


WHERE = st.fixed_dictionaries({}, optional={name: some_of(each, 1, 3) for name, each in LEVELS.items()})
KNOWN = st.fixed_dictionaries({"where": WHERE, "value": st.floats(0, 1)})


@st.composite
def estimated(draw):
    by = [name for name in LEVELS if draw(st.booleans())]
    groups = {name: [draw(some_of(LEVELS[name], 2, 2))] for name in by if name != "year" and draw(st.booleans())}
    blocks = sorted(draw(some_of(YEAR.levels[1:], 0, 2))) if "year" not in by else []
    return {"where": draw(WHERE), "by": by, "groups": groups, "blocks": blocks}


@settings(max_examples=500)
@given(st.lists(estimated() | KNOWN, min_size=1, max_size=4))
def test_random_rules_resolve_as_a_plain_loop_has_it(later):
    rules, due = [{"where": {}, "value": 0.5}, *later], []
    for cell in CELLS:
        number = max(n for n, r in enumerate(rules) if all(cell[k] in v for k, v in r["where"].items()))
        if "value" in (rule := rules[number]):
            due.append(rule["value"])
            continue
        shared = {(name, level): group[0] for name, (group,) in rule["groups"].items() for level in group}
        levels = [shared.get((name, cell[name]), cell[name]) for name in rule["by"]]
        due.append((number, sum(cell["year"] >= start for start in rule["blocks"]), *levels))
    found = resolved(rules)
    slots, fixed = (np.broadcast_to(each, RATE.layout.shape).ravel().tolist() for each in (found.slot, found.fixed))
    pairs = {(slot, key) for slot, key in zip(slots, due, strict=True) if isinstance(key, tuple)}
    assert sorted(slot for slot, _ in pairs) == list(range(found.size)), rules
    assert len({key for _, key in pairs}) == len(set(found.names)) == found.size, rules
    assert all((s, f) == (-1, key) for s, f, key in zip(slots, fixed, due, strict=True) if isinstance(key, float))
