import pytest
from image.scenes import MODELS, cube, grey


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]


@pytest.fixture(params=[grey, cube])
def clean(request):
    return request.param()
