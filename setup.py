"""Refuses a Python on which hydro-opt cannot run, and ships inp_networks/ inside the package.

Without the refusal, pip would try to compile the dependencies and fail with their errors.
"""

import platform
import sys
import sysconfig

OLDEST, NEWEST = (3, 11), (3, 13)
# EPyT ships its EPANET library for these alone.
PLATFORMS = ("win-amd64", "macosx-arm64", "linux-x86_64")


def refusal(version: tuple, system: str) -> str:
    """Say why hydro-opt does not run on a version of Python and a platform, if it does not."""
    if not OLDEST <= version <= NEWEST:
        return (
            "hydro-opt needs Python {}.{} to {}.{}, and this is Python {}.{}. "
            "Install one of those from python.org, and run this again with it."
        ).format(*OLDEST, *NEWEST, *version)
    if system not in PLATFORMS:
        return (
            "hydro-opt needs a 64-bit Python for Windows or Linux on x86-64, or for macOS on "
            f"Apple silicon, and this one is for {system}."
        )
    return ""


def this_platform() -> str:
    """Name the platform that this Python runs on. One for macOS may be built for two."""
    return f"macosx-{platform.machine()}" if sys.platform == "darwin" else sysconfig.get_platform()


if __name__ == "__main__":
    problem = refusal(sys.version_info[:2], this_platform())
    if problem:
        sys.exit(problem)

    from setuptools import find_packages, setup

    setup(
        packages=[*find_packages(include=["hydro_opt", "hydro_opt.*"]), "hydro_opt.inp_networks"],
        package_dir={"hydro_opt": "hydro_opt", "hydro_opt.inp_networks": "inp_networks"},
    )
