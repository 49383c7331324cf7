import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import shifr
from shifr.experiments import studies
from shifr.solvers import Euler
from tests.support import normal

SAVES = np.linspace(0, 1, 6)


def run(flow, start, **options):
    return shifr.solve(flow, start, 1.0, Euler(0.1), save_at=SAVES, **options)


def test_the_plot_of_an_energy_has_its_values_and_a_loaded_one_can_be_given_it(tmp_path):
    energy = shifr.Potential(lambda x: x.square().sum(1) / 2)
    solution = run(shifr.Flow(energy), normal(9, 2))
    solution.save(tmp_path / "s.npz")
    loaded = shifr.load(tmp_path / "s.npz")
    expected = (np.asarray(normal(9, 2)) ** 2).sum(1).mean() / 2 * 0.9 ** (20 * SAVES)
    for figure in (solution.plot(), loaded.plot(energy)):
        assert figure.axes[1].lines[0].get_ydata() == pytest.approx(expected)
    assert len(loaded.plot().axes) == 1


def test_a_system_has_arrows_along_its_velocities():
    solution = run(shifr.System(lambda t, p: (p.v, -p.x)), normal(5, 3))
    arrows = solution.plot(coordinates=(2, 0)).axes[0].collections[-1]
    assert np.array_equal(np.stack([arrows.U, arrows.V], 1), solution.final.v[:, [2, 0]])


@pytest.mark.parametrize(("mean", "coordinates"), [([3.0, -2.0], (1, 0)), ([0.0, 3.0, 1.0, -2.0], (3, 1))])
def test_the_contours_are_those_of_the_chosen_coordinates(mean, coordinates):
    target = shifr.targets.Gaussian(mean, np.eye(len(mean)))
    ax = Figure().subplots()
    assert run(shifr.Flow(target), target.sample(40)).plot(coordinates=coordinates, ax=ax) is ax.figure
    assert ax.collections[0].get_paths()[-1].vertices.mean(0) == pytest.approx([-2, 3], abs=0.2)


@pytest.mark.parametrize("options", [{"coordinates": (0, 2)}, {"coordinates": 1}, {"target": 3}])
def test_what_cannot_be_drawn_is_refused(options):
    solution = run(shifr.Flow(shifr.targets.GaussianMixture(2)), normal(4, 2))
    for draw in (solution.plot, solution.animate):
        with pytest.raises(shifr.ShifrError, match=next(iter(options))):
            draw(**options)


def test_a_coordinate_may_be_filmed_against_itself(tmp_path):
    for dim in (1, 2, 3):
        solution = run(shifr.Flow(shifr.targets.GaussianMixture(dim)), normal(4, dim))
        studies.animate(solution, tmp_path / "a.gif", np.array([1, 1]))
        assert Image.open(tmp_path / "a.gif").n_frames > 1


@pytest.mark.parametrize("dim", [2, 3])
def test_a_target_to_draw_may_be_any_object_with_the_methods_and_one_of_another_dimension_is_left_out(dim):
    class Plain:
        def at(self, t):
            return self

        def log_prob(self, x):
            return -x.square().sum(1)

    solution = run(shifr.Flow(shifr.targets.GaussianMixture(dim)), normal(4, dim))
    with pytest.warns(shifr.ShifrWarning, match="not drawn, because it has 5 dimensions"):
        bare = len(solution.plot(shifr.targets.GaussianMixture(5)).axes[0].collections)
    assert len(solution.plot(Plain()).axes[0].collections) == bare + (dim == 2)


def test_a_jump_breaks_a_path_and_is_ringed_in_the_film(tmp_path):
    flow = shifr.Flow(shifr.targets.GaussianMixture(2), reaction=shifr.DuplicateKill(2.0))
    solution = run(flow, normal(12, 2))
    broken = {(np.searchsorted(solution.times, jump.time), jump.victim) for jump in solution.jumps}
    assert broken and len(solution.plot().axes[0].lines[0].get_xdata()) == 3 * (12 * 5 - len(broken))
    film = solution.animate()
    ringed = [bool((np.asarray(frame) == [0xD5, 0x5E, 0]).all(2).any()) for frame in film.frames]
    assert ringed.index(True) == min(broken)[0]
    film.save(tmp_path / "a.gif")
    assert Image.open(tmp_path / "a.gif").n_frames == 6 and "data:image/gif" in film._repr_html_()


def test_a_notebook_shows_results_and_the_users_text_stays_text():
    flow = shifr.Flow(shifr.targets.GaussianMixture(1), smoothing=shifr.Blob(1.0))
    solution = run(flow, normal(4, 1), record={"<b>ess": lambda t, p: shifr.ess(p)})
    study = studies.order({"<b>mine": flow}, normal(4, 1), 0.2, "euler", [0.1, 0.05])
    assert "Euler(dt=0.1)" in solution._repr_html_() and "&lt;b&gt;ess" in solution._repr_html_()
    assert "&lt;b&gt;mine" in study._repr_html_() and "<b>mine" not in study._repr_html_()
    assert solution.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("sample", "layers"),
    [(lambda shape: None, 1), (lambda count, seed: [1.0], 1), (lambda count, seed: normal(500, 3).tolist(), 2)],
)
def test_a_targets_own_sample_is_used_only_if_it_fits(sample, layers):
    target = shifr.Target(lambda x: -x.square().sum(1), 3)
    target.sample = sample
    assert len(run(shifr.Flow(target), normal(6, 3)).plot().axes[0].collections) == layers
