from tests.inp.conftest import read

__all__ = ["read"]
