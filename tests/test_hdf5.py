import errno
import subprocess
import sys

import pytest

_FILLING = """
import os, resource, sys, pathlib, h5netcdf
from twostage_stan.hdf5 import atomic_stream
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
try:
    with atomic_stream(pathlib.Path(sys.argv[1])) as stream, h5netcdf.File(stream, "w") as file:
        file.dimensions = {"row": 100, "column": 500}
        file.create_variable("x", ("row", "column"), float)
        for row in range(100):
            file["x"][row] = row
        if file["x"][:, -1].tolist() != list(range(100)):
            os._exit(99)
except OSError as error:
    sys.exit(error.errno)
"""


@pytest.mark.parametrize("room", [100, 30_000, 399_000])
def test_a_full_disk_neither_crashes_hdf5_nor_costs_the_old_file(tmp_path, room):
    (path := tmp_path / "posterior.nc").write_text("old")
    assert subprocess.run([sys.executable, "-B", "-c", _FILLING, path, str(room)]).returncode == errno.EFBIG
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]
