import gc

import hypothesis
import pytest

import volcut.options

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    """The garbage collector need not walk through all modules and tests again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=[name for name in volcut.options.ALGORITHMS if name != "auto"])
def algorithm(request):
    return request.param
