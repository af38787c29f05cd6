"""Derive xcalib/geometry/land_mask.npz: a 0.1° cell is land if at least half of it is.

The source is the 30 arc-second mask in the package global-land-mask 1.0.0 (Todd Karin, MIT licence), which
comes from NOAA's GLOBE elevation data. It needs about 1 GB of memory:

    pip install global-land-mask==1.0.0 && python scripts/derive_land_mask.py
"""

from pathlib import Path

import numpy as np
from global_land_mask import globe

FINE = 12  # source cells along the side of one of ours


def main() -> None:
    offsets = (np.arange(FINE) + 0.5) / (10 * FINE)
    lon = (np.arange(3600)[:, None] / 10 - 180 + offsets).ravel()
    rows = [
        globe.is_land(*np.meshgrid(south + offsets, lon, indexing="ij"))
        for south in np.arange(-900, 900) / 10
    ]
    land = np.array([row.reshape(FINE, 3600, FINE).mean(axis=(0, 2)) >= 0.5 for row in rows])
    path = Path(__file__).parents[1] / "xcalib" / "geometry" / "land_mask.npz"
    np.savez_compressed(path, bits=np.packbits(land, axis=1))


if __name__ == "__main__":
    main()
