"""Data as people hold them give the result of clean arrays. Fits print as reports."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api import report

T = np.arange(8.0)
Y = 1 + 2 * T + np.array([1, -1, -1, 1, 1, -1, -1, 1]) / 4  # The noise is orthogonal to a line.
DAYS = T.astype(int).astype("timedelta64[D]")
START = np.zeros(2)


def line(t, p):
    return p[0] + p[1] * t


def check(fit):
    assert fit.success
    assert_allclose(np.hstack(jax.tree.leaves(fit.x)), [1, 2], rtol=1e-9)


def test_byte_orders_and_time_differences():
    check(nl.curve_fit(line, T.astype(">f8"), Y.astype(">f8"), START.astype(">f8")))
    check(nl.curve_fit(line, DAYS, np.ma.masked_array(Y.astype(">f8")), START))
    check(nl.curve_fit(line, list(DAYS), Y, START))


@pytest.mark.thorough
def test_foreign_columns_in_other_arguments():
    big = lambda values: np.asarray(values, ">f8")
    misfit = lambda p, t, y: line(t, p) - y
    check(nl.least_squares(misfit, START, (DAYS, big(Y)), bounds=(big([0, 0]), big([5, 5]))))
    fits = nl.batch(lambda y: nl.curve_fit(line, T, y, START))(big([Y]))
    check(jax.tree.map(lambda leaf: leaf[0], fits))
    assert_allclose(nl.batch(jnp.sum, chunk_size=4)(big([Y] * 9)), [Y.sum()] * 9)
    assert_allclose(nl.solve_qp(big(np.eye(2)), big([-1, -2])).x, [1, 2])
    gaps = np.r_[DAYS, np.timedelta64("NaT")]
    check(nl.curve_fit(line, gaps, np.r_[Y, 99], START, nan_policy="omit"))


def test_a_structured_array_is_read_by_name():
    table = np.zeros(8, [("t", ">i2"), ("unused", ">f4"), ("label", "S3")])
    table["t"], table["unused"] = T, np.nan
    check(nl.curve_fit(lambda d, p: line(d["t"].astype(float), p), table, Y, START))


@pytest.mark.thorough
def test_frames_and_series():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"t": T, "gaps": np.nan, "when": pd.Timestamp("2020"), "y": Y})
    start = pd.Series({"offset": 0.0, "gain": 0.0})
    check(nl.curve_fit(lambda d, p: line(d.t, p), frame, frame["y"], start))
    named = lambda d, p: p["offset"] + p["gain"] * d[:, 0]
    check(nl.curve_fit(named, frame[["t", "y"]], Y, start, bounds={"gain": (0, None)}))
    check(nl.curve_fit(line, pd.to_timedelta(T, "s").as_unit("s"), Y, pd.Series(START)))
    with pytest.raises(KeyError, match="columns of x are 't', 'gaps'"):
        nl.curve_fit(lambda d, p: line(d["time"], p), frame, Y, START)
    for dates in (frame["when"], frame["when"].dt.tz_localize("UTC")):
        with pytest.raises(TypeError, match="x holds dates"):
            nl.curve_fit(line, dates, Y, START)
    with pytest.raises(TypeError, match="x holds dates"):
        nl.curve_fit(lambda d, p: line(d["when"], p), frame, Y, START)


def test_dates_name_their_dtype_and_the_remedy():
    with pytest.raises(TypeError, match=r"x holds dates \(datetime64\[D\]\): subtract an origin"):
        nl.curve_fit(line, np.datetime64("2020-01-01") + DAYS, Y, START)
    with pytest.raises(TypeError, match=r"y holds dates \(date\)"):
        nl.curve_fit(line, T, [datetime.date(2020, 1, 1)] * 8, START)


def test_the_report():
    model = lambda t, p: (
        p["floor"] + line(t + 100, [p["offset"], p["gain"]]) + p["kink"] * (T == 1).astype(float)
    )
    start = {"floor": 0.5, "gain": 1.0, "kink": 1.0, "offset": 0.0}
    fit = nl.curve_fit(model, T, Y, start, fixed="floor", bounds={"kink": (0, None)})
    lines = [" ".join(line.split()) for line in repr(fit).splitlines()]
    assert lines[1] == "floor 0.5 fixed" and lines[2].startswith("gain 2.000 ± 0.05")
    assert lines[3].startswith("kink 0.00 ±") and lines[3].endswith("on a bound")
    assert lines[5].startswith("correlation of gain and offset: -0.999")
    assert lines[6].startswith("chi-square 0.5 on 5 degrees of freedom; reduced 0.1,")
    assert_allclose(fit.reduced_chi_square, 0.1)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1234.567, 0.25, "1234.57"),
        (1234.567, 250, "1230"),
        (-0.0001, 0.5, "0.00"),
        (6.6261e-34, 2e-37, "6.6261e-34"),
        (3.2e9, 4e8, "3.20e+09"),
        (2.5, np.inf, "2.5"),
    ],
)
def test_a_value_has_the_digits_of_its_error(value, error, text):
    assert report._rounded(value, error, 2) == text
