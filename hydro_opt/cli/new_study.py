"""Writing a study file for the user to fill in."""

import os
import shlex
from pathlib import Path

from hydro_opt.cli.terminal import Terminal
from hydro_opt.errors import InputError
from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import read_model
from hydro_opt.files.study_template import study_template
from hydro_opt.workers.worker import Worker


def write_study(network: str, out: Path | None) -> None:
    """Write the commented study of a network, but never over a file that exists."""
    model_path = locate(network).path
    path = out or Path(f"{Path(network).stem}.toml")
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is left as it is. Name another file with --out.")
    with Worker() as worker:
        text = study_template(read_model(model_path, worker).network, model_path.name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: the study cannot be written there: {error.strerror}.") from None
    command = shlex.join(["hydro-opt", "schedule", network, "--study", str(path)])
    Terminal().say(f"Wrote {path}. Edit it, then run:\n  {command}")
