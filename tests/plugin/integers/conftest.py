import pytest

from support.integers import SEARCHES


@pytest.fixture(params=SEARCHES)
def search(request):
    return request.param
