import pickle

import pytest
import xarray as xr

import pyomo_stress as ps


def test_the_keyword_picks_a_method_as_the_dictionary_does(made, tmp_path):
    ps.save(made("frontier"), tmp_path / "frontier.nc")
    for result in (
        made("frontier"),
        ps.open_result(tmp_path / "frontier.nc"),
        pickle.loads(pickle.dumps(made("frontier"))),
    ):
        plain = xr.Dataset(result.data_vars, result.coords, result.attrs)
        xr.testing.assert_identical(result.sel(method="exact", devices=3), plain.sel({"method": "exact", "devices": 3}))
        xr.testing.assert_identical(result.stress.sel(method="exact"), plain.stress.sel({"method": "exact"}))
        assert result.sel(devices=3)["stress"].sel(method=["reweighted"]).method.values.tolist() == ["reweighted"]


def test_xarrays_own_look_ups_still_work_and_a_misspelt_method_does_not_pass(made):
    assert made("frontier").sel(devices=2.9, method="nearest").devices == 3
    with pytest.raises(KeyError):
        made("frontier").sel(method="exat")
