"""A simulated trawl survey with a known truth. As a script it writes the bundled example.

python experiments/simulated_survey.py torchstock/examples/simulated_survey.zip
"""

import sys
import zipfile

import numpy as np
import pandas as pd
import scipy

import torchstock as ts

AGES = np.arange(1, 8)
COD = 126436
ROWS, COLUMNS = range(40, 47), ("F0", "F1", "F2", "F3")  # of roundfish areas 1 and 2
LENGTH_CV = 0.11
WEIGHT = (0.008, 3.05)  # grams = a cm^b
WINGS, METRES_A_MINUTE = 20.0, 120.0
KM2_AN_HOUR = WINGS * METRES_A_MINUTE * 60 / 1e6


def density(lon, lat):
    """[haul, age], relative. Young fish keep to the south-east."""
    north = (lat[:, None] - 57) / 2 - (lon[:, None] - 2) / 6
    return np.exp(0.35 * (AGES - 3).clip(max=1) * north)


def mean_length(lat):
    """[haul, age]. Fish are larger in the north, so one key does not fit all hauls."""
    return 110 * -np.expm1(-0.22 * AGES) * (1 + 0.02 * (lat[:, None] - 57))


def simulated_survey(
    abundance: pd.DataFrame, seed: int, hauls=2, rows=ROWS, columns=COLUMNS, aged_every=3, net_varies=False
) -> ts.Survey:
    """`abundance` [year, age] is the mean catch per hour at density 1. One fish per haul and `aged_every` cm is aged.

    If the `net_varies`, it opens wider in deep water and catches more there, and the speed varies too.
    """
    extra = np.random.default_rng([seed, 1])  # for the net and the weights
    random = np.random.default_rng(seed)
    names = [f"{row}{column}" for row in rows for column in columns] * hauls
    table = pd.DataFrame({"Year": abundance.index}).merge(pd.DataFrame({"StatRec": names}), how="cross")
    count, centres = len(table), np.array([ts.survey.rectangle_centre(name) for name in table["StatRec"]])
    lon, lat = (centres + random.uniform(-0.499, 0.499, (count, 2)) * (1, 0.5)).round(4).T
    table = table.assign(Quarter=1, Country="XX", Ship=random.choice(["SIM1", "SIM2", "SIM3"], count), Gear="GOV")
    table = table.assign(StNo=range(1, count + 1), HaulNo=range(1, count + 1), Month=2, Day=15, lon=lon, lat=lat)
    table = table.assign(
        HaulDur=random.choice([20.0, 30.0, 30.0], count), Depth=(20 * lat - 1050 + random.normal(0, 10, count)).round()
    )
    table = table.assign(TimeShotHour=random.integers(24, 72, count) / 4, Roundfish=np.where(lat > 58, 1, 2))
    table["haul_id"] = (
        table[["Year", "Quarter", "Country", "Ship", "Gear", "StNo", "HaulNo"]].astype(str).agg(":".join, axis=1)
    )
    luck = random.gamma(2, 1 / 2, (count, 1)) * random.gamma(6, 1 / 6, (count, len(AGES)))
    rates = abundance.loc[table["Year"], AGES].to_numpy() * density(lon, lat) * luck
    table = table.assign(WingSpread=WINGS, Distance=METRES_A_MINUTE * table["HaulDur"])
    if net_varies:
        table["WingSpread"] = (WINGS + 6 * np.log(table["Depth"] / 60) + extra.normal(0, 1, count)).round(1)
        table["Distance"] = (table["Distance"] * extra.normal(1, 0.08, count)).round()
    hours = (table["WingSpread"] * table["Distance"] / (WINGS * METRES_A_MINUTE)).to_numpy()[:, None] / 60
    numbers = random.poisson(rates * hours)
    haul, age = np.divmod(np.repeat(np.arange(numbers.size), numbers.ravel()), len(AGES))
    exact = mean_length(lat)[haul, age] * random.normal(1, LENGTH_CV, len(haul))
    length = np.floor(exact)
    condition = extra.gamma(400, 1 / 400, count)[haul] * extra.gamma(100, 1 / 100, len(haul))
    fish = pd.DataFrame(
        {"haul_id": table["haul_id"].to_numpy()[haul], "AphiaID": COD, "LngtCm": length, "Age": AGES[age]}
    )
    fish["IndWgt"] = (WEIGHT[0] * exact ** WEIGHT[1] * condition).round()
    lengths = (
        fish.groupby(["haul_id", "AphiaID", "LngtCm"], sort=False).size().rename("Count").astype(float).reset_index()
    )
    lengths["CatCatchWgt"] = lengths["haul_id"].map(fish.groupby("haul_id")["IndWgt"].sum())
    bulk = lengths["Count"] * (lengths["LngtCm"] + 0.5) ** 3
    lengths["Weight"] = lengths["CatCatchWgt"] / 1000 * bulk / bulk.groupby(lengths["haul_id"]).transform("sum")
    shuffled = fish.sample(frac=1, random_state=random)
    aged = shuffled.groupby([shuffled["haul_id"], shuffled["LngtCm"] // aged_every]).head(1).sort_index()
    return ts.Survey(table, lengths, aged.assign(NoAtALK=1.0))


def everywhere(rows=ROWS, columns=COLUMNS) -> np.ndarray:
    """The longitudes and latitudes [2, point] of 100 points in each rectangle."""
    centres = np.array([ts.survey.rectangle_centre(f"{row}{column}") for row in rows for column in columns])
    offsets = np.stack(np.meshgrid(*[np.linspace(-0.45, 0.45, 10)] * 2), -1).reshape(-1, 2) * (1, 0.5)
    return (centres[:, None] + offsets).reshape(-1, 2).T


def with_plus_group(by_age: np.ndarray, plus: int) -> np.ndarray:
    return np.append(by_age[: plus - 1], by_age[plus - 1 :].sum())


def true_cpue(abundance: np.ndarray, plus: int, rows=ROWS, columns=COLUMNS) -> np.ndarray:
    """By age from 1, the mean over the rectangles."""
    return with_plus_group(abundance * density(*everywhere(rows, columns)).mean(0), plus)


def true_biomass(abundance: np.ndarray, lon, lat) -> float:
    """The mean over these points, in kg per hour."""
    a, b = WEIGHT
    of_spread = scipy.stats.norm(1, LENGTH_CV).expect(lambda factor: factor**b, lb=0, ub=2)
    return float((abundance * density(lon, lat) * a * mean_length(lat) ** b).sum(1).mean() * of_spread / 1000)


def true_by_length(abundance: np.ndarray, edges, lon, lat) -> np.ndarray:
    """The mean over these points, in numbers per hour from each edge to the next."""
    longer = scipy.stats.norm.sf(np.array(edges)[:, None, None] / mean_length(lat), 1, LENGTH_CV)
    return -np.diff((longer * abundance * density(lon, lat)).sum(2).mean(1), append=0)


def exchange_tables(survey: ts.Survey) -> dict[str, pd.DataFrame]:
    keys = survey.hauls.set_index("haul_id")[["Quarter", "Country", "Ship", "Gear", "StNo", "HaulNo", "Year"]]
    hauls = survey.hauls.set_index("haul_id")
    time = (hauls["TimeShotHour"] // 1 * 100 + hauls["TimeShotHour"] % 1 * 60).astype(int)
    hh = keys.join(hauls[["Month", "Day", "HaulDur", "StatRec", "Depth", "Distance", "WingSpread"]]).assign(
        TimeShot=time
    )
    hh = hh.assign(ShootLat=hauls["lat"], ShootLong=hauls["lon"], HaulVal="V", StdSpecRecCode=1, DataType="R")
    tables = {"HH": hh}
    for record, fish, own in (
        ("HL", survey.lengths, {"SubFactor": 1, "HLNoAtLngt": survey.lengths["Count"].astype(int).to_numpy()}),
        ("CA", survey.ages, {"AreaCode": -9, "AgeRings": survey.ages["Age"].to_numpy(), "CANoAtLngt": 1}),
    ):
        length = fish["LngtCm"].astype(int).to_numpy()
        tables[record] = keys.loc[fish["haul_id"]].assign(
            SpecCodeType="W", SpecCode=COD, LngtCode="1", LngtClass=length, **own
        )
    tables["HL"]["CatCatchWgt"] = survey.lengths["CatCatchWgt"].astype(int).to_numpy()
    tables["CA"]["IndWgt"] = survey.ages["IndWgt"].astype(int).to_numpy()
    return {
        record: table.reset_index(drop=True).assign(RecordType=record, Survey="SIMULATED")[
            ["RecordType", "Survey", *table]
        ]
        for record, table in tables.items()
    }


def exchange_text(tables: dict[str, pd.DataFrame], **options) -> str:
    return "".join(table.to_csv(index=False, lineterminator="\n", **options) for table in tables.values())


if __name__ == "__main__":
    from make_example import simulated_stock

    # The survey follows the cohorts of the bundled stock.
    states = ts.fit(ts.SAM(simulated_stock())).states().pivot(index="year", columns="state", values="estimate")
    numbers = np.exp(states[[f"logN age {age}" for age in AGES]]).set_axis(AGES, axis=1).loc[2017:2024]
    text = exchange_text(exchange_tables(simulated_survey(numbers * [6e-5, *[1.2e-4] * 6], seed=1)))
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        archive.writestr("simulated_exchange_data.csv", text)
        archive.writestr("README.txt", "A simulated survey in DATRAS's exchange format. These are not real data.\n")
