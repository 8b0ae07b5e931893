"""Against its two halves, a plain loop, and simulated truth."""

import itertools
import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import BERGER, CASES, ERIE_TAGS, LAKE_TRUTH, grid, lake_study, recovered
from walleye_ad.cli import main


def matches(agrees, fit, case, names):
    for file in (CASES / case / "expected").glob("*.csv"):
        wanted, found = (
            names(pd.read_csv(file)),
            fit.table("full_fishing_mortality" if "fishing" in file.stem else file.stem),
        )
        keys = [column for column in wanted.columns if column not in ("estimate", "se")]
        both = wanted.merge(found, on=keys) if keys else wanted.merge(found, how="cross")
        assert len(both) == len(wanted) == (found["se"] > 0).sum()
        agrees("Estimates, in standard errors", *(both[f"estimate_{n}"] / both["se_x"] for n in "yx"), absolute=1e-3)
        agrees("Standard errors", both["se_y"], both["se_x"], relative=1e-3)


@pytest.mark.outside("Two simulated cases, by `wa.Integrated`", "Independent fits")
def test_one_region_and_no_tags_is_bergers_assessment(agrees):
    def relabelled(table):
        return (
            table.assign(fleet=table["fleet"] + " " + table["region"]).drop(columns="region")
            if "region" in table
            else table
        )

    content = tomllib.loads((BERGER / "model.toml").read_text())
    tables = {name: relabelled(table) for name, table in wa.load(BERGER / "model.toml").data.items()}
    fleets = pd.concat(tables.values())["fleet"].unique()
    for rule in (*content["catchability"], *content["selectivity"]):
        if "by" in rule:
            rule["by"] = ["fleet", *{"age"} & {*rule["by"]}]
        if "fleet" in rule.get("where", {}):
            rule["where"]["fleet"] = [name for name in fleets if name.split()[0] in rule["where"]["fleet"]]
    del content["model"]
    matches(agrees, wa.Integrated(**content | tables).fit(), "sca_berger", relabelled)


@pytest.mark.outside("Two simulated cases, by `wa.Integrated`", "Independent fits")
def test_tags_alone_are_vandergoots_model(tmp_path, agrees):
    text = (
        (ERIE_TAGS / "model.toml").read_text().replace('"brownie"', '"integrated"').replace("[fishing", "[full_fishing")
    )
    for table in ERIE_TAGS.glob("*.csv"):
        text = text.replace(f'"{table.name}"', f'"{table.as_posix()}"')
    (tmp_path / "model.toml").write_text(text)
    fit = wa.load(tmp_path / "model.toml").fit()
    assert (fit.status, fit.n_parameters) == ("converged", 186)
    matches(agrees, fit, "brownie_erie", lambda table: table)


REGIONS, SEXES, AGES, YEARS = ["east", "mid", "west"], ["f", "m"], [2, 3, 4, 5], range(2001, 2007)


@pytest.mark.parametrize("stocks", [None, {"reef": "west", "river": "east"}], ids=["regions", "stocks"])
def test_everything_at_once_matches_a_plain_loop(stocks):
    random, origin, starts = np.random.default_rng(1), "stock" if stocks else "region", list(stocks or REGIONS)

    def drawn(low, high, shares=False, **levels):
        values = random.uniform(low, high, [len(each) for each in levels.values()])
        return grid(**levels).assign(value=(values / values.sum(-1, keepdims=True) if shares else values).ravel())

    fished = grid(year=YEARS, fleet=["net", "rod"], region=REGIONS).query(
        "fleet == 'rod' or (region == 'east' and year != 2003)"
    )
    known = {
        "natural_mortality": drawn(0.1, 0.5, year=YEARS, sex=SEXES, age=AGES, region=REGIONS),
        "movement": drawn(0.1, 1, True, year=YEARS, sex=SEXES, age=AGES, **{origin: starts}, to_region=REGIONS),
        "recruitment": drawn(1e5, 1e6, year=YEARS),
        "recruitment_share": drawn(0.1, 1, True, year=YEARS, **{origin: starts}),
        "sex_ratio": drawn(0.1, 1, True, sex=SEXES),
        "initial_abundance": drawn(1e4, 1e5, sex=SEXES, age=AGES[1:], **{origin: starts}),
        "full_fishing_mortality": drawn(0.05, 0.3, year=YEARS, fleet=["net", "rod"], region=REGIONS),
        "selectivity": drawn(0.3, 1.2, fleet=["net", "rod", "trawl"], sex=SEXES, age=AGES),
        "reporting": drawn(0.2, 0.9, reward=["high", "low"], year=YEARS[1:5], fleet=["net", "rod"]),
        "shedding": drawn(0, 0.3, reward=["high", "low"]),
    }
    releases = grid(year=[2002, 2004], region=["east", "west"], age=[2, 4], sex=SEXES, reward=["high", "low"])
    watched = grid(year=[2003], sex=["m"], age=[3], **{origin: starts[:1]}, to_region=REGIONS)
    model = wa.Integrated(
        catch=fished.assign(catch=1.0, sd=0.1),
        index_at_age=grid(year=YEARS, fleet=["trawl"], region=["mid"], age=AGES).assign(index=1.0, sd=0.2),
        releases=releases.assign(released=500),
        telemetry=watched.assign(fish=10),
        movement_prior=watched.assign(share=[0.5, 0.3, 0.2], size=20),
        stocks=stocks, sexes=SEXES, tag_ages=[2, 4], last_return_year=2005, catchability=1e-3, survey_timing=0.4,
        initial_retention=0.9, mixing=0.7, source_weights={"recoveries": 0.5}, **known,
    ).simulate(seed=1)  # fmt: skip

    indexed = {
        name: (list(t)[:-1], {row[:-1]: row[-1] for row in t.itertuples(index=False)}) for name, t in known.items()
    }

    def value(name, **labels):
        return indexed[name][1][tuple(labels[column] for column in indexed[name][0])]

    def live(spring, year, mixing=1.0, moved=False):
        """From fish by where they start, sex and age: those by region too, their catches and survivors."""
        present, caught, after = {}, {}, {}
        for ((start, sex, age), fish), region in itertools.product(spring.items(), REGIONS):
            fish_of = {"year": year, "sex": sex, "age": age}
            share = value("movement", **fish_of, **{origin: start}, to_region=region)
            here = fish * (float(region == start) if moved and age > 2 else share)
            fleets = fished.query("year == @year and region == @region")["fleet"]
            rates = {
                f: mixing
                * value("full_fishing_mortality", year=year, fleet=f, region=region)
                * value("selectivity", fleet=f, **fish_of)
                for f in fleets
            }
            total = value("natural_mortality", region=region, **fish_of) + sum(rates.values())
            present[start, sex, age, region] = here, total
            for fleet, rate in rates.items():
                caught[fleet, region] = caught.get((fleet, region), 0) + here * rate / total * (1 - np.exp(-total))
            key = start if stocks else region, sex, min(age + 1, 5)
            after[key] = after.get(key, 0) + here * np.exp(-total)
        return present, caught, after

    data, due, springs, totals = model.data, dict.fromkeys(["catch", "index_at_age", "recoveries"], 0.0), {}, []
    older = {
        (s, x, a): value("initial_abundance", sex=x, age=a, **{origin: s})
        for s in starts
        for x in SEXES
        for a in AGES[1:]
    }
    for year in YEARS:
        springs[year] = older | {
            (s, x, 2): value("recruitment", year=year) * value("sex_ratio", sex=x)
            * value("recruitment_share", year=year, **{origin: s})
            for s in starts for x in SEXES
        }  # fmt: skip
        present, caught, older = live(springs[year], year, moved=year == 2001 and not stocks)
        totals += [sum(fish for key, (fish, _) in present.items() if key[3] == region) for region in REGIONS]
        assert sum(totals[-3:]) == pytest.approx(sum(springs[year].values()))
        for row in data["catch"].query("year == @year").itertuples():
            due["catch"] += stats.norm.logpdf(np.log(row.catch), np.log(caught[row.fleet, row.region]), 0.1)
        for _, row in data["index_at_age"].query("year == @year").iterrows():
            seen = sum(
                fish * np.exp(-0.4 * total) * value("selectivity", fleet="trawl", sex=key[1], age=key[2])
                for key, (fish, total) in present.items() if key[2:] == (row["age"], "mid")
            )  # fmt: skip
            due["index_at_age"] += stats.norm.logpdf(np.log(row["index"]), np.log(1e-3 * seen), 0.2)
    returns = data["recoveries"].set_index(
        ["release_year", "release_region", "release_age", "sex", "reward", "year", "fleet", "region"]
    )
    returns = returns["recovered"].to_dict()
    for cohort in releases.itertuples(index=False):
        start = next(s for s in starts if (stocks[s] if stocks else s) == cohort.region)
        tags = {
            (start, cohort.sex, age): springs[cohort.year][start, cohort.sex, age]
            for age in (cohort.age, cohort.age + 1)
        }
        tags, never, left = {key: fish / sum(tags.values()) for key, fish in tags.items()}, 1.0, 500
        for year in range(cohort.year, 2006):
            _, caught, tags = live(tags, year, 0.7 if year == cohort.year else 1.0)
            for (fleet, region), chance in caught.items():
                chance *= value("reporting", reward=cohort.reward, year=year, fleet=fleet)
                chance *= 0.9 * np.exp(-value("shedding", reward=cohort.reward) * (year - cohort.year + 0.5))
                count = returns.get((*cohort, year, fleet, region), 0)
                due["recoveries"] += count * np.log(chance) / 2
                never, left = never - chance, left - count
        due["recoveries"] += left * np.log(never) / 2
    shares = [value("movement", year=2003, sex="m", age=3, **{origin: starts[0]}, to_region=to) for to in REGIONS]
    due["telemetry"] = data["telemetry"]["fish"] @ np.log(shares)
    due["movement_prior"] = stats.dirichlet.logpdf(shares, [10, 6, 4]) + np.log(shares).sum()  # of the log ratios
    fit = model.fit(errors=False)
    assert fit.components.set_index("component")["log_density"].to_dict() == pytest.approx(due, rel=1e-9)
    assert fit.components["share"].sum() == pytest.approx(1)
    np.testing.assert_allclose(fit.table("regional_abundance")["estimate"], totals)


def test_the_truth_is_recovered_and_the_fit_is_saved(lake, tmp_path):
    assert lake.status == "converged"
    for name in ("natural_mortality", "movement", "recruitment", "recruitment_share", "reporting", "shedding"):
        assert recovered(
            lake, name, LAKE_TRUTH[name]["value"].to_numpy() if hasattr(LAKE_TRUTH[name], "shape") else LAKE_TRUTH[name]
        ), name
    lake.save(tmp_path / "fit")
    again = wa.load_fit(tmp_path / "fit").simulate(seed=2).fit()
    assert recovered(again, "regional_abundance", lake.table("regional_abundance")["estimate"])
    shown = [text.get_text() for text in lake.plot("movement").axes[0].texts]
    assert shown == [f"{100 * share:.0f}" for share in lake.table("movement")["estimate"]]


def test_side_studies_count_as_in_their_own_models(lake):
    rates, data = (
        {
            name: lake.table(name)["estimate"].item()
            for name in lake.quantities
            if name.endswith(("shedding", "retention", "reporting"))
        },
        lake.model.data,
    )
    pairs = {
        name: grid(tag=["jaw", "pit"]).assign(value=[rates[name], rates[f"second_{name}"]])
        for name in ("initial_retention", "shedding")
    }
    alone = (
        wa.TagShedding(recaptures=data["double_tags"], **pairs),
        wa.TagReporting(returns=data["reward_tags"], reporting=rates["reporting"]),
    )
    found = lake.components.set_index("component")["log_density"][["double_tags", "reward_tags"]]
    assert found.tolist() == pytest.approx([each.fit(errors=False).log_likelihood for each in alone])


@pytest.mark.slow
def test_a_profile_shows_which_source_disagrees_and_leaving_it_out_mends_that(lake):
    tags = lake_study().simulate(LAKE_TRUTH | {"natural_mortality": 0.6}, seed=2).data["recoveries"]
    fit = lake.model.replace(recoveries=tags).fit()
    table = wa.diagnostics.profile(
        fit, "natural_mortality", where={"region": "east"}, values=[0.25, 0.45, 0.65]
    ).table()
    assert table[["age_composition", "double_tags"]].idxmin().tolist() == [0, 2]  # the tags vanish, so are shed or die
    without = wa.diagnostics.leave_out(fit, ["recoveries"]).fits["without recoveries"]
    assert not recovered(fit, "shedding", 0.1)
    assert recovered(without, "shedding", 0.1)
    with pytest.raises(wa.InputError):
        wa.compare([fit, without])


@pytest.mark.slow
def test_peels_and_residuals(lake):
    peeled = wa.diagnostics.retrospective(lake, 1)
    assert peeled.fits[2004].converged
    assert peeled.fits[2004].residuals("recoveries")["year"].max() == 2004
    assert (wa.diagnostics.quantile_residuals(lake).table()["p_value"] > 0.001).all()
    assert wa.diagnostics.goodness_of_fit(lake).table()["overdispersion"].item() == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_sampling_agrees_with_the_mode(lake):
    draws = lake.sample(draws=150, chains=1, seed=1, progress=False).table("natural_mortality")
    np.testing.assert_allclose(draws["estimate"], lake.table("natural_mortality")["estimate"], atol=0.02)


@pytest.mark.slow
def test_recruitment_can_be_a_random_effect(lake):
    fit = lake.model.replace(recruitment=wa.Estimate(by="year", random="independent")).fit(errors=False)
    assert fit.converged
    assert fit.table("recruitment_sd")["estimate"].item() == pytest.approx(
        np.log(LAKE_TRUTH["recruitment"]["value"]).std(ddof=0), rel=0.1
    )


def test_an_earlier_last_year_keeps_the_classes_of_tags_and_cuts_every_table():
    data = lake_study().data
    releases, moves = data["releases"].query("age != '4+' or year == 2005"), data["telemetry"].assign(year=2005)
    model = lake_study(releases=releases, telemetry=moves, last_year=2004)
    assert set(np.diff(model.definition.tags.ages, axis=0).ravel()) == {1}
    assert "the telemetry table: 4 rows after 2004 went unused" in " ".join(model.definition.design.notes)
    assert "No tags were released by 1994" in " ".join(model.replace(last_year=1994).definition.design.notes)
    assert (
        lake_study(releases=releases.query("age == 2").drop(columns="age"), tag_ages=[4]).definition.tags.ages[0].min()
        == 2
    )


@pytest.mark.slow
def test_a_study_fits_a_pooled_assessment_to_the_same_catches():
    truth, pooled = lake_study(**LAKE_TRUTH), lake_study(wa.SCA)
    study = wa.Study(truth, pooled, replicates=2, errors=False, quantities=["total_abundance"])
    same = wa.Study(truth, lake_study(), replicates=2).model(1).data["catch"]
    pd.testing.assert_frame_equal(study.model(1).data["catch"], same)
    assert study.run(progress=False).summary("total_abundance", by=[])["median_relative_error"].abs().item() < 0.3


def test_movement_out_of_a_region_with_no_tags_is_named(lake):
    data = lake.model.data
    tags = {
        "releases": data["releases"].query("region == 'east'"),
        "recoveries": data["recoveries"].query("release_region == 'east'"),
    }
    assert "No tags or telemetry start from region west" in " ".join(
        lake.model.replace(**tags, telemetry=None).definition.design.notes
    )
    fit = wa.Integrated(**tags, follow_up=1, reporting=0.4, natural_mortality=0.3, full_fishing_mortality=0.15).fit()
    assert not fit.converged
    assert "cannot determine or tell apart movement[region=west, to_region=" in fit.status


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"releases": grid(year=[1995], region=["east"], age=[2, 3]).assign(released=9)},
            r"oldest age is 3.*write 3\+",
        ),
        (
            {"releases": grid(year=[1990], region=["east"], age=[5]).assign(released=9)},
            "before the assessment's first year",
        ),
        ({"tag_ages": [2, 4]}, "must be the first of a class of tag_ages"),
        ({"tag_ages": [2, 3, 4, 5]}, "only the last class, from age 5, can be a plus group"),
        ({"stocks": {"reef": ["east"]}}, "must give the home region of each"),
        ({"telemetry": grid(region=["east"], to_region=["east"], age=["adlt"]).assign(fish=5)}, "unknown age 'adlt'"),
        ({"regions": ["east", "north"]}, "row .*: unknown region 'west'"),
        ({"sexes": ["f", "m"]}, "needs a column 'sex'"),
        ({"stocks": {"reef": "east"}}, "in their stock's home"),
        ({"shedding": wa.Estimate(by="release_year")}, "double_tags table: shedding varies by release_year"),
        ({"source_weights": {"recoverys": 1}}, "Did you mean 'recoveries'"),
        ({"movement_prior": grid(region=["east"], to_region=["east"]).assign(share=0.5, size=9)}, "sum to 0.5"),
        ({"releases": None}, "needs a table of releases"),
        ({"fishing_mortality": 0.2}, "full_fishing_mortality"),
        (
            {
                "recoveries": grid(
                    release_year=[1995],
                    release_region=["east"],
                    release_age=[2],
                    year=[1995],
                    region=["west"],
                    fleet=["net"],
                ).assign(recovered=1)
            },
            "row 0: a return from no fishery",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(wa.InputError, match=message):
        lake_study(**changes)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_example_converges_and_writes_by_region(tmp_path):
    assert main(["example", "integrated", "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["simulated"]
    numbers, natural = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("abundance", "natural_mortality_comparison"))
    assert numbers[["year", "region", "age"]].nunique().tolist() == [31, 5, 6]
    assert ((natural["estimate"] - natural["truth"]).abs() < 3 * natural["se"]).all()
    assert pd.read_csv(tmp_path / "releases.csv")["released"].sum() == 109_939
