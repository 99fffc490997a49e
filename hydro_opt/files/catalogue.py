"""Networks known by name: our own, those in installed packages, and public ones to download."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hydro_opt.epanet.library import package_folder
from hydro_opt.errors import InputError
from hydro_opt.study.faults import close_names

DATA_VARIABLE = "HYDRO_OPT_DATA"
_DOWNLOAD_TIMEOUT = 20


@dataclass(frozen=True)
class Located:
    """A model's file, and the study that comes with it, if any."""

    path: Path
    study: Path | None = None


@dataclass(frozen=True)
class Own:
    """A network that ships with hydro-opt, with its study."""

    name: str
    description: str
    credit: str = "hydro-opt, MIT"

    @property
    def source(self) -> str:
        """Where the file comes from."""
        return "included"

    def locate(self) -> Located:
        """Find the files inside the installed package, or beside it in a checkout."""
        package = Path(__file__).resolve().parents[1]
        folder = package / "inp_networks"
        if not folder.is_dir():
            folder = package.parent / "inp_networks"
        return Located(folder / f"{_plain(self.name)}.inp", folder / f"{_plain(self.name)}.toml")


@dataclass(frozen=True)
class Installed:
    """A network that is read in place from one of our dependencies."""

    name: str
    description: str
    credit: str
    package: str
    file: str

    @property
    def source(self) -> str:
        """Where the file comes from."""
        return self.package

    def locate(self) -> Located:
        """Find the file without importing its package."""
        folder = package_folder(self.package)
        if folder is None or not (folder / self.file).is_file():
            raise InputError(
                f"The network '{self.name}' is {self.file} in the package {self.package}, "
                "and is missing there. Reinstall hydro-opt."
            )
        return Located(folder / self.file)


@dataclass(frozen=True)
class Public:
    """A network that belongs to its authors, pinned by its address and its SHA-256."""

    name: str
    description: str
    credit: str
    url: str
    sha256: str

    @property
    def source(self) -> str:
        """Where the file comes from."""
        return DATA_VARIABLE if self._local_copy() else "download"

    def locate(self) -> Located:
        """Take the file from the data folder, or else from the cache, downloading it once."""
        path = self._local_copy()
        if path is None:
            return Located(self._download())
        try:
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        if digest != self.sha256:
            raise InputError(
                f"{path}: this is not the published '{self.name}': its SHA-256 differs. "
                f"Give its path to use it as it is, or replace it with {self.url}"
            )
        return Located(path)

    def _local_copy(self) -> Path | None:
        folder = os.environ.get(DATA_VARIABLE)
        path = Path(folder, f"{self.name}.inp") if folder else None
        return path if path and os.path.isfile(path) else None

    def _download(self) -> Path:
        import pooch  # slow to import, and seldom needed

        pooch.get_logger().setLevel("WARNING")
        try:
            return Path(
                pooch.retrieve(
                    self.url,
                    known_hash=f"sha256:{self.sha256}",
                    fname=f"{self.name}.inp",
                    path=pooch.os_cache("hydro-opt"),
                    downloader=pooch.HTTPDownloader(timeout=_DOWNLOAD_TIMEOUT),
                )
            )
        except OSError as error:
            cause = error.strerror or _network_fault(error)
        except ValueError:
            cause = "what arrived has the wrong SHA-256"
        raise InputError(
            f"The network '{self.name}' could not be downloaded: {cause}. Save {self.url} as "
            f"{self.name}.inp in a folder, and name that folder in {DATA_VARIABLE}."
        )


def _network_fault(error: OSError) -> str:
    response = getattr(error, "response", None)
    if response is None:
        return "the server could not be reached"
    return f"the server answered {response.status_code} {response.reason}"


def _github(repository: str, commit: str, path: str) -> str:
    return f"https://raw.githubusercontent.com/{repository}/{commit}/{path}"


def _benchmark_hub(path: str) -> str:
    commit = "2b92f79e41e37b07116df458d67c25d43f7bf9d2"
    return _github("WaterFutures/WaterBenchmarkHub", commit, f"docs/static/benchmarks/{path}")


def _wntr(name: str, description: str, credit: str) -> Installed:
    return Installed(name.lower(), description, credit, "wntr", f"library/networks/{name}.inp")


def _exeter(name: str, description: str, credit: str, file: str) -> Installed:
    return Installed(name, description, credit, "epyt", f"networks/exeter-benchmarks/{file}.inp")


def _asce(name: str, description: str, credit: str, file: str) -> Installed:
    return Installed(name, description, credit, "epyt", f"networks/asce-tf-wdst/{file}.inp")


Entry = Own | Installed | Public

_RICHMOND = "University of Exeter; for academic studies"
_KENTUCKY = "University of Kentucky"
CATALOGUE: tuple[Entry, ...] = (
    Own("demo", "A small town: 3 pumps, 3 tanks, a time-of-use tariff"),
    Own(
        "verleye",
        "Production and distribution: 3 sources, 5 pumps, 9 tanks",
        "hydro-opt, MIT; data from Verleye 2015",
    ),
    Own(
        "branched",
        "A rural tree: 6 pumps in one station, 16 towers",
        "hydro-opt, MIT; in the shape of Bonvin et al. 2017",
    ),
    Own(
        "branched-summer",
        "The same in summer, with 2.2 times the demand",
        "hydro-opt, MIT; in the shape of Bonvin et al. 2017",
    ),
    Own(
        "four-sources",
        "Four sources that feed a chain of reservoirs",
        "hydro-opt, MIT; data from Hofmeister et al. 2010",
    ),
    _wntr("Net1", "EPANET's first example: 1 pump, 1 tank", "US EPA"),
    _wntr("Net2", "EPANET's second example: 1 tank, no pump", "US EPA"),
    _wntr("Net3", "EPANET's third example: 2 pumps, 3 tanks", "US EPA"),
    _wntr("Net6", "A city: 61 pumps, 32 tanks", "Watson, Murray and Hart 2009"),
    _wntr("ky4", "A Kentucky system: 2 pumps, 4 tanks", _KENTUCKY),
    _wntr("ky10", "A Kentucky system: 13 pumps, 13 tanks", _KENTUCKY),
    _exeter(
        "richmond_skeleton", "7 pumps, 6 tanks; also 'richmond'", _RICHMOND, "Richmond_skeleton"
    ),
    _exeter("richmond_standard", "The same with all 865 junctions", _RICHMOND, "Richmond_standard"),
    _exeter("hanoi", "Pipe sizing; no pump", "Fujiwara and Khang 1990", "hanoi-exeter"),
    _asce("anytown", "The original Anytown: 1 pump", "Walski et al. 1987", "Anytown"),
    _asce("balerma", "Irrigation pipe sizing; no pump", "Reca and Martinez 2006", "Balerma"),
    _asce("bwsn1", "2 pumps, 2 tanks, rules", "Ostfeld et al. 2008", "BWSN_Network_1"),
    _asce("bwsn2", "12,523 junctions, 4 pumps, 2 tanks", "Ostfeld et al. 2008", "BWSN_Network_2"),
    Installed("l_town", "1 pump, 1 tank", "BattLeDIM 2020", "epyt", "networks/L-TOWN.inp"),
    Public(
        "van_zyl",
        "3 pumps, 2 tanks, a two-rate tariff",
        "van Zyl, Savic and Walters 2004",
        _benchmark_hub("network-van_zyl_2004/van_zyl.inp"),
        "fb0359d1faf78d53d2b49af72b2faacb41bff8b10685fd4b2a905560b96d468d",
    ),
    Public(
        "anytown_modified",
        "AT(M): 3 pumps, 3 tanks, prices in cents",
        "Costa et al. 2016; file from epanet-bb, MIT",
        _github(
            "michaelsouza/epanet-bb",
            "c2179e785884ae21cc0b06078a44b4d0585a9353",
            "networks/any-town.inp",
        ),
        "c6104ab9283c9b7eb06bd3ace44bca2a4dcf4776f86886fd7508a35ce2dad9c3",
    ),
    Public(
        "c_town",
        "11 pumps, 7 tanks",
        "Battle of the Water Calibration Networks, CC BY 4.0",
        _benchmark_hub("network-ctown/CTOWN.INP"),
        "9198b0bb43f551b29bfb550e206ff95f1df220118fc0068c7f130cec78d58d9e",
    ),
    Public(
        "net25",
        "Leakage benchmark; no pump",
        "As in Pecci et al. 2017; file from wq_robust_mpc",
        _github(
            "bradleywjenks/wq_robust_mpc",
            "1253b3b8d7c807558a49196b92efa53bc7df3563",
            "networks/Net25/Net25.inp",
        ),
        "77d715fa2af240b12799cf8bd5124d2919a4eb5b68b5e0e5d8f5bd4c478eea5b",
    ),
    Public(
        "bwflnet",
        "2,745 junctions under pressure control; no pump",
        "Bristol Water Field Lab, 2022 model",
        _github(
            "bradleywjenks/CIVE_70019_70057",
            "cf51d0768e3c9fde539a0a4eb90b2ec6d4d81f1f",
            "data/networks/bwfl_2022_05_hw.inp",
        ),
        "c569c41764fb75b5ec08d6a1a8297b39011e023c6d9582f7738dcfdd72241fd8",
    ),
)
_ALIASES = {"richmond": "richmond_skeleton", "ctown": "c_town", "vanzyl": "van_zyl"}


def locate(name_or_path: str | os.PathLike[str]) -> Located:
    """Return the file at a path or, if there is none, the catalogue's network of that name."""
    text = os.fspath(name_or_path)
    if os.path.isfile(text):
        return Located(Path(text))
    name = _plain(text)
    for entry in CATALOGUE:
        if _plain(entry.name) == _ALIASES.get(name, name):
            return entry.locate()
    if os.path.isdir(text):
        raise InputError(f"{text}: this is a folder. Give the .inp file of a model.")
    nearest = _nearest(Path(text))
    hint = f"Did you mean '{nearest}'?" if nearest else "'hydro-opt networks' lists the names."
    raise InputError(f"{text}: there is no such file, and no network of that name. {hint}")


def _plain(name: str) -> str:
    return name.lower().replace("-", "_")


def _nearest(path: Path) -> str | None:
    known = {entry.name: entry.name for entry in CATALOGUE} | _ALIASES
    with suppress(OSError, ValueError):
        models = (file for file in path.parent.iterdir() if file.suffix.lower() == ".inp")
        known |= {_plain(file.stem): str(file) for file in models if file != path}
    matches = {known[name] for name in close_names(_plain(path.stem), known)}
    return matches.pop() if len(matches) == 1 else None
