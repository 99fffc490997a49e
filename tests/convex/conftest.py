from tests.flow.conftest import _one_worker_for_all_cases, worker

__all__ = ["_one_worker_for_all_cases", "worker"]
