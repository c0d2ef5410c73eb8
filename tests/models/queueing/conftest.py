import pytest

import desim


@pytest.fixture(params=["auto", "simpy"])
def engine(request):
    return request.param


@pytest.fixture
def sample(engine):
    """Sample a network on each engine in turn."""

    def sample(network, n=1, seed=1):
        samples = desim.Simulator(workers=1, engine=engine).sample(
            network, n, seed=seed
        )
        assert samples.engine == {"auto": "compiled", "simpy": "simpy"}[engine]
        return samples

    return sample


@pytest.fixture
def once(sample):
    """The outputs of one run."""

    def once(network):
        samples = sample(network)
        return {name: samples[name][0] for name in samples.outputs}

    return once


@pytest.fixture
def log(engine):
    return lambda network: network.event_log(seed=1, engine=engine)
