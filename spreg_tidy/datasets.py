"""Example data: the small sets that libpysal ships, read from its installed files."""

import importlib.util
from pathlib import Path

import pandas as pd

from .errors import check_choice

__all__ = ["available", "load"]

_FILES = {
    "columbus": "columbus/columbus.shp",
    "baltimore": "baltim/baltim.shp",
    "sids": "sids2/sids2.shp",
    "us_income": "us_income/us48.shp",
    "georgia": "georgia/G_utm.shp",
    "tokyo": "tokyo/tokyomet262.shp",
}


def available() -> list[str]:
    """List the example data sets.

    Returns
    -------
    list of str
        The names that `load` takes.
    """
    return list(_FILES)


def load(name: str) -> pd.DataFrame:
    """An example as a GeoDataFrame. Nothing is downloaded.

    Parameters
    ----------
    name
        - `"columbus"`: crime, income and house values in 49 neighbourhoods (Anselin 1988).
        - `"baltimore"`: 211 house sales, as points (Dubin 1992).
        - `"sids"`: births and sudden infant deaths in North Carolina's 100 counties (Cressie 1993).
        - `"us_income"`: income per head in 48 states, one row per `state` and `year` from 1929 to
          2009 (US Bureau of Economic Analysis).
        - `"georgia"`: poverty, education and population in Georgia's 159 counties in 1990
          (Fotheringham, Brunsdon and Charlton 2002).
        - `"tokyo"`: observed and expected deaths at ages 25 to 64 in 262 municipalities around Tokyo
          in 1990, with four census covariates (Vital Statistics and Population Census of Japan;
          Nakaya, Fotheringham, Brunsdon and Charlton 2005).

    Returns
    -------
    GeoDataFrame
        A fresh copy of the data.
    """
    import geopandas

    if isinstance(name, str):
        name = name.lower().replace(" ", "_").replace("-", "_")
    check_choice("name", name, _FILES)
    # Importing libpysal.examples would set up a download folder, so its files are read directly.
    spec = importlib.util.find_spec("libpysal")
    assert spec is not None and spec.origin is not None
    path = Path(spec.origin).parent / "examples" / _FILES[name]
    frame = geopandas.read_file(path)
    if name in ("sids", "us_income"):
        frame = frame.set_crs("EPSG:4267")
    if name == "us_income":
        return _income_panel(frame, path.with_name("usjoin.csv"))
    if name == "tokyo":
        return _tokyo_deaths(frame, path.with_name("Tokyomortality.csv"))
    return frame


def _income_panel(frame: pd.DataFrame, income_file: Path) -> pd.DataFrame:
    """Join the states' polygons to their incomes, with one row per state and year."""
    income = pd.read_csv(income_file).rename(columns={"Name": "state", "STATE_FIPS": "fips"})
    income = income.melt(["state", "fips"], var_name="year", value_name="income").astype({"year": int})
    states = frame.assign(fips=frame["STATE_FIPS"].astype(int), region=frame["SUB_REGION"])
    panel = states[["fips", "region", "geometry"]].merge(income, on="fips")
    panel = panel.sort_values(["year", "state"], ignore_index=True)
    return panel[["state", "fips", "region", "year", "income", "geometry"]]


def _tokyo_deaths(frame: pd.DataFrame, deaths_file: Path) -> pd.DataFrame:
    """Join the municipalities' polygons to their deaths and covariates."""
    joined = frame.merge(pd.read_csv(deaths_file), left_on="AreaID", right_on="IDnum0")
    joined = joined.rename(columns={"AREANAME": "name", "db2564": "deaths", "eb2564": "expected"})
    # Ten of the file's polygons are invalid, which would break dissolving and overlays.
    joined["geometry"] = joined.buffer(0)
    return joined[["name", "deaths", "expected", "OCC_TEC", "OWNH", "POP65", "UNEMP", "geometry"]]
