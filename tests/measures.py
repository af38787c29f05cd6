"""Plain NumPy statistics, written without the product's code."""

import numpy as np


def cells(ds, name):
    """(time, cell) in degC or mm/day."""
    array = ds[name].transpose("time", ...)
    values = array.values.reshape(array.sizes["time"], -1).astype(float)
    units = array.attrs["units"]
    return values - 273.15 if units == "K" else values * 86400 if units == "kg m-2 s-1" else values


def anomalies(ds, name):
    values, month = cells(ds, name), ds.time.dt.month.values
    for m in np.unique(month):
        values[month == m] -= np.nanmean(values[month == m], axis=0)
    return values


def paired(a, b):
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    return (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))


def dependence(ds):
    tas, pr = anomalies(ds, "tas"), anomalies(ds, "pr")
    pairs = np.triu_indices(tas.shape[1], 1)
    return {
        "tas_spatial": np.corrcoef(tas.T)[pairs],
        "pr_spatial": np.corrcoef(pr.T)[pairs],
        "tas_lag": paired(tas[1:], tas[:-1]),
        "pr_lag": paired(pr[1:], pr[:-1]),
        "cross": paired(tas, pr),
    }


def dependence_errors(ds, truth):
    got, want = dependence(ds), dependence(truth)
    return {name: np.abs(got[name] - want[name]).mean() for name in got}


def years(ds, first, last):
    """Years counted from the start of the record."""
    year = ds.time.dt.year.values - ds.time.dt.year.values[0]
    return ds.isel(time=(first <= year) & (year <= last))
