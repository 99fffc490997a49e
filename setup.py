"""Ships the top-level inp_networks/ inside the package, which setup.cfg's `find:` cannot do."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["hydro_opt", "hydro_opt.*"]), "hydro_opt.inp_networks"],
    package_dir={"hydro_opt": "hydro_opt", "hydro_opt.inp_networks": "inp_networks"},
)
