"""How fast isotherms move. Here they are made to move north at 5 km a year."""

import numpy as np
import xarray as xr

import xcalib

time = xr.date_range("1981", periods=40, freq="YS")
coords = {"time": time, "lat": np.arange(45.0, 51), "lon": np.arange(5.0, 11)}
noise = xr.DataArray(np.random.default_rng(0).normal(0, 0.2, (40, 6, 6)), coords)
north_km = 111.2 * (noise.lat - 45) - 5 * (noise.time.dt.year - 1981)
tas = (noise + 12 - 0.007 * north_km).rename("tas").drop_attrs().assign_attrs(units="degC")

speed = tas.calib.velocity(warmup=300, draws=500)

print(f"median velocity: {float(speed.tas_velocity.median()):.1f} km a year")
xcalib.plots.velocity_map(speed).savefig("velocity.png")
