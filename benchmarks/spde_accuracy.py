"""Errors of the finite volumes against closed forms, as the mesh is refined. The tests hold them to limits.

python benchmarks/spde_accuracy.py
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.methods.spde import test_volumes as checks

if __name__ == "__main__":
    for kind in checks.MESHES:
        for cells in checks.SIZES:
            volumes = checks.volumes_of(kind, cells)
            correlation, variance = checks.covariance_errors(volumes)
            print(
                f"{kind} {cells}: eigenvalues {cells * checks.eigenvalue_error(volumes):.2f}/n, "
                f"manufactured solution {cells * checks.manufactured_error(volumes):.2f}/n, "
                f"correlation {correlation:.4f}, variance {variance:.4f}",
                flush=True,
            )
