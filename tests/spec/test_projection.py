"""A spec that takes a posterior's draws is held against the fit that made them."""

import datetime as dt
import json

import numpy as np
import pytest
import xarray as xr

from epijax import InputError, Spec, Status, run
from epijax.spec.resolve.setup import set_up

MODEL = {"flows": ["-> V: k*share*(t > onset)"]}
FIXED = {"parameters": {"k": 0.2}, "constants": {"N": 100, "share": "1/N"}, "initial": {"V": 5}}


@pytest.fixture
def fit(tmp_path):
    """A posterior as release 0.2 stored it, whose origin of 1 March is not in its spec."""
    spec = {"model": MODEL, **FIXED, "data": {"file": "cases.csv"}, "free": {"onset": [0, 20]}}
    dates = np.array(["2020-03-03", "2020-03-04"], "M8[s]")
    xr.Dataset(
        {"onset_draws": (("chain", "draw"), [[10.0, 11.0]]), "status": np.uint8(Status.OK)},
        {"time": [2.0, 3.0], "date": ("time", dates)},
        {"epijax_format": 1, "job": "fit", "spec": json.dumps(spec), "fingerprints": "{}"},
    ).to_zarr(path := tmp_path / "fit.zarr", consolidated=False)
    return path


def projection(fit, origin=None, **tables):
    given = {"model": MODEL, **FIXED, "time": {"stop": 30, "origin": origin}}
    return Spec(**given | {"sample": {"from": fit}} | tables)


def test_draws_from_a_fit_with_another_origin_are_refused(fit, tmp_path):
    for origin in (None, dt.date(2020, 3, 1)):
        assert set_up(projection(fit, origin), None).files.warnings == []
    with pytest.raises(InputError, match=r"t = 0 is 2020-03-01.*time\.origin = 2020-03-01"):
        set_up(projection(fit, dt.date(2020, 3, 3)), None)
    (cases := tmp_path / "later.csv").write_text("date,n\n2020-04-01,1\n2020-04-02,2\n")
    refit = {"data": {"file": cases, "time": "date"}, "observe": {"n": "V"}, "free": {"k": [0, 1]}}
    with pytest.raises(InputError, match="this spec's is 2020-04-01"):
        set_up(projection(fit, **refit), None)


def test_fixed_values_that_differ_from_the_fits_cause_a_warning(fit):
    def warnings(**tables):
        return set_up(projection(fit, **tables), None).files.warnings

    (warning,) = warnings(parameters={"k": "1/4"}, initial={"V": "N/10"})
    assert "k was 0.2 and is 0.25 here; initial.V was 5 and is 10 here" in warning
    assert warnings(parameters={"k": "1/5"}, constants={"share": 0.01}) == []
    assert warnings(grid={"k": [0.1, 0.3]}, scenarios={"more": {"N": 50}}) == []


def test_the_results_never_replace_the_posterior_that_is_read(fit, tmp_path):
    (link := tmp_path / "link.zarr").symlink_to(fit)
    before = sorted(fit.rglob("*"))
    for out in (fit, link, fit / "inner.zarr"):
        with pytest.raises(InputError, match=r"the spec reads .*fit\.zarr"):
            run(projection(fit), out, overwrite=True)
    assert sorted(fit.rglob("*")) == before
