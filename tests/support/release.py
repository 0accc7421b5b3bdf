"""An earlier release's source, from this repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

RELEASES = FIRST, SECOND = "bdaa1da", "439d68f"


def check_out(folder, commit=FIRST):
    """The environment in which `python -m hedgecache` runs that commit. None without history."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", commit, "service"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return {"PYTHONPATH": str(Path(folder) / "service")}
