"""Rasters in and out."""

import dask
import geopandas
import numpy as np
import pytest
import rioxarray
import shapely
import xarray
from kinds import areas, fitted
from support import close
from test_geostatistical import TRUTH, XY, sites

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
OPTIONS = {"se_fit": True, "interval": "prediction", "threshold": 1.0}
COLUMNS = [".fitted", ".se_fit", ".lower", ".upper", ".exceedance"]


@pytest.fixture(scope="module")
def res():
    return st.PointLM.from_formula("y ~ height", areas().rename(columns={"x": "height"})).fit()


def covariates(res):
    grid = res.grid(2500).drop_vars("inside")
    height = np.sin(grid["y"] / 5000) + np.cos(grid["x"] / 3000)
    return grid.assign(height=height.where(height < 1.5))


def as_points(raster):
    cells = raster[["height"]].to_dataframe(["y", "x"]).reset_index()
    return geopandas.GeoDataFrame(cells[["height"]], geometry=shapely.points(cells[["x", "y"]]), crs=raster.rio.crs)


@pytest.mark.parametrize("crs", [32617, 4326])
def test_cells_are_predicted_as_their_centres_are(res, crs):
    raster = covariates(res).rio.reproject(crs, nodata=np.nan)
    before = raster.copy(deep=True)
    out = res.augment(raster, **OPTIONS)
    expected = res.augment(as_points(raster), **OPTIONS)
    close([out[name].to_numpy().ravel() for name in COLUMNS], expected[COLUMNS].T)
    assert out.rio.crs == raster.rio.crs and out[".fitted"].isnull().sum() > 0 and raster.identical(before)


def test_a_geotiff_goes_in_and_comes_back(res, tmp_path):
    raster = covariates(res)
    raster["height"].fillna(-9999).rio.write_nodata(-9999).rio.to_raster(tmp_path / "height.tif")
    with rioxarray.open_rasterio(tmp_path / "height.tif") as file:
        out = res.augment(file.squeeze("band", drop=True).rename("height"), se_fit=True)
    close(out[".fitted"], res.augment(raster)[".fitted"])
    out[[".fitted", ".se_fit"]].rio.to_raster(tmp_path / "out.tif")
    with rioxarray.open_rasterio(tmp_path / "out.tif", masked=True) as back:
        close(back, [out[".fitted"], out[".se_fit"]])
        assert back.rio.crs == 32617 and back.rio.transform() == raster.rio.transform()


@pytest.mark.parametrize("has_covariate", [True, False])
def test_a_lazy_raster_stays_lazy(res, has_covariate):
    res = res if has_covariate else st.PointLM.from_formula("y ~ 1", areas()).fit()
    raster = covariates(res)

    def refuse(*arguments, **options):
        raise AssertionError("It was computed.")

    with dask.config.set(scheduler=refuse):
        out = res.augment(raster.chunk({"x": 3, "y": 5}), **OPTIONS)
    assert out[".fitted"].chunks == raster.chunk({"x": 3, "y": 5})["height"].chunks
    xarray.testing.assert_allclose(out.compute(), res.augment(raster, **OPTIONS))
    close(out[".fitted"].isnull(), raster["height"].isnull())


def test_a_grid_for_a_region_and_for_columns_of_coordinates():
    res = st.PointLM.from_formula("y ~ east", sites(), fixed=TRUTH, **XY).fit()
    circle = shapely.Point(0.5, 0.5).buffer(0.4)
    grid = res.grid(0.1, circle)
    cells = res.augment(grid).to_dataframe().reset_index().rename(columns={"x": "east", "y": "north"})
    is_inside = shapely.contains_xy(circle, cells["east"], cells["north"])
    close(cells[".fitted"], res.predict(cells).where(is_inside))
    close(
        res.aggregate(grid, nugget=False)[[".fitted", ".se_fit"]],
        res.aggregate(cells[is_inside], nugget=False)[[".fitted", ".se_fit"]],
    )


def test_refusals(res):
    raster = covariates(res)
    for call, message in [
        (lambda: res.augment(raster.rename(height="band_1")), "lacks 'height'"),
        (lambda: res.augment(raster.drop_vars("spatial_ref")), "write_crs"),
        (lambda: res.augment(raster.rename(x="column")), "no x and y"),
        (lambda: res.grid(1e6), "smaller"),
        (lambda: res.grid(-1), "positive"),
        (lambda: fitted("lag").augment(raster), "model for points"),
    ]:
        with pytest.raises(st.SpregTidyError, match=message):
            call()


def test_packed_integers_are_unpacked(res):
    raster = covariates(res)
    packed = ((raster["height"] - 1) * 1000).round().fillna(-9999).astype("int16")
    packed.attrs = {"scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -9999}
    close(res.augment(raster.assign(height=packed))[".fitted"], res.augment(raster)[".fitted"], 1e-3)


def test_means_over_a_raster(res):
    raster = covariates(res).rio.reproject(4326, nodata=np.nan)
    values = res.augment(raster)[".fitted"]
    close(res.aggregate(raster)[".fitted"], [values.weighted(np.cos(np.radians(raster["y"]))).mean()], 1e-12)
    is_north = raster["y"] > raster["y"].mean()
    expected = [2 * values.where(is_north == side).sum() for side in (False, True)]
    close(res.aggregate(raster, is_north, how="sum", size=2 + 0 * raster["x"])[".fitted"], expected)
    with pytest.warns(st.DataWarning, match="no data for part of 1 region"):
        res.aggregate(covariates(res).isel(x=slice(4)), shapely.box(*res.data.total_bounds))
