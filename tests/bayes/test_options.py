"""Each option of `sample` is heeded or refused. Nothing is compiled."""

import nutpie
import pymc as pm
import pytest
from support import small

from ltrc_pp.bayes import sampling


class Started(Exception):
    pass


@pytest.fixture
def started(monkeypatch):
    """The sampler that some options start, and its settings."""

    def approximation(name):
        def start(*_, **settings):
            raise Started(name, settings)

        return start

    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda *_, **__: None)
    monkeypatch.setattr(nutpie, "sample", approximation("nutpie"))
    monkeypatch.setattr(pm.sampling.mcmc, "init_nuts", approximation("pymc"))

    def run(**options):
        with pytest.raises(Started) as raised:
            small().sample(progressbar=False, **options)
        return raised.value.args

    return run


@pytest.mark.medium
@pytest.mark.parametrize("more", [{}, {"blas_cores": 1}])
def test_the_depth_of_the_tree_reaches_nutpie(started, more):
    name, settings = started(max_treedepth=3, **more)
    assert (name, settings["maxdepth"]) == ("nutpie", 3)


def test_an_option_that_nutpie_lacks_goes_to_pymcs_sampler(started):
    name, settings = started(step_scale=0.1)
    assert (name, settings["step_scale"]) == ("pymc", 0.1)


@pytest.mark.parametrize(
    "options",
    [{"tune": 0}, {"chains": 0}, {"draws": 1.5}, {"target_accept": 85}, {"Emax": 1, "nuts_sampler": "nutpie"}],
)
def test_a_setting_that_cannot_be_heeded_is_refused(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        sampling._with_defaults(options)
