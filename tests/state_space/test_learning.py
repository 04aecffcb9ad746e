"""`fit_parameters` against estimates in closed form, and against the truth of simulations."""

import jax.numpy as jnp
import numpy as np
import pytest

import nebp_jax as nebp
from benchmarks import close_pass
from tests.state_space.test_gaussian_filter import LINE, SYSTEM, VOLUME, filter_of


@pytest.mark.medium
def test_the_rate_of_pure_clutter_is_the_mean_count_in_runs_of_any_size_from_any_start(
    capsys, caplog
):
    rng = np.random.default_rng(0)
    valid = [rng.random(shape) < 0.4 for shape in ((12, 8), (3, 5))]
    z = [np.where(mask[..., None], rng.uniform(0, 20, (*mask.shape, 2)), np.nan) for mask in valid]

    def make_tracker(parameters):
        return filter_of(
            2, clutter_intensity=jnp.exp(parameters["rate"]) / VOLUME, birth_intensity=0
        )

    dt = [np.ones(len(mask)) for mask in valid]
    learned, losses = nebp.fit_parameters(make_tracker, {"rate": 25}, z, valid, dt)
    assert "takes all for clutter" in caplog.text
    counts = np.hstack([mask.sum(1) for mask in valid])
    assert np.exp(learned["rate"]) == pytest.approx(counts.mean(), 1e-3)
    assert losses[-1] == pytest.approx(counts.mean() * (1 - np.log(counts.mean() / VOLUME)), 1e-5)
    assert len(losses) > 200 and "100/100" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [
        close_pass.WRONG,
        {"q": 0.004, "noise": 0.25, "p_d": 0.3, "false_alarms": 50.0, "births": 0.001},
        {"q": 0.2, "noise": 0.2, "p_d": 0.99, "false_alarms": 2.0, "births": 0.05},
    ],
)
def test_a_start_that_is_far_off_either_way_ends_as_good_as_the_truth(start):
    learned = close_pass.learn(
        list(map(close_pass.simulate, range(100, 104))), start, progress=False
    )
    for name, share in {"q": 0.3, "noise": 0.1, "p_d": 0.05, "false_alarms": 0.05}.items():
        assert learned[name] == pytest.approx(close_pass.TRUE[name], share)
    runs = list(map(close_pass.simulate, range(20)))
    true_gospa, learned_gospa = (
        close_pass.rms_gospa(runs, [close_pass.track(tracker, run) for run in runs])
        for tracker in map(close_pass.gaussian_filter, (close_pass.TRUE, learned))
    )
    assert learned_gospa <= true_gospa + 0.15


def fit(make_tracker, z=LINE[None, :, None], **settings):
    valid = np.ones(np.shape(z)[:-1], bool)
    return nebp.fit_parameters(make_tracker, 0.01, z, valid, 1.0, progress=False, **settings)


@pytest.mark.medium
def test_what_cannot_be_learned_is_refused_with_its_cause():
    with pytest.raises(ValueError, match="^make_tracker: it must return a gaussian_filter"):
        fit(lambda _: nebp.particle_filter(SYSTEM))
    with pytest.raises(ValueError, match=r"^z: expected shape \[runs, T, J, m\]"):
        fit(lambda _: filter_of(), LINE[:, None])
    with pytest.raises(ValueError, match="^make_tracker: the evidence needs the model's volume"):
        fit(lambda _: filter_of(volume=None))
    with pytest.raises(ValueError, match="^run 0, scan 2: the model gave NaN"):
        fit(
            lambda _: filter_of(), np.where(np.arange(6)[:, None] == 2, np.nan, LINE)[None, :, None]
        )
    with pytest.raises(ValueError, match="^in step 0 of the fit, clutter_intensity: .* use exp"):
        fit(lambda raw: filter_of(clutter_intensity=raw))
    with pytest.raises(ValueError, match="^in step 0 .* its gradient gave NaN"):
        fit(lambda q: filter_of(process_noise=lambda x, dt: jnp.sqrt(q - q) * jnp.eye(4)))
    with pytest.raises(ValueError, match="^capacity: likely objects found no slot"):
        fit(lambda _: filter_of(1), np.stack([LINE, LINE + 30], 1)[None], steps=1)
