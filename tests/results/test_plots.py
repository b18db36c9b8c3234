"""The pictures show the weighted posterior, and the predictive simulates only what the user named."""

import sys

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from omc_mpi.cli.main import main
from omc_mpi.results.estimate import PRIOR_LEVELS, Round
from omc_mpi.results.plots import density
from tests.posteriors import made_up

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

NAMESAKE = """
import omc_mpi

open("loaded", "w").close()
model = omc_mpi.Model(lambda theta, u: theta + u, {"rate": omc_mpi.priors.Gamma(1)}, [1.0], u_dim=1)
"""


def labelled(axes, label):
    handles, labels = axes.get_legend_handles_labels()
    return handles[labels.index(label)]


def test_a_marginal_shows_the_weighted_posterior_the_prior_and_the_truth():
    theta = 2 * stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    weights = stats.norm(1, 0.5).pdf(theta) / stats.norm(0, 2).pdf(theta)
    (axes,) = made_up(theta[:, None], weights, truth=np.array([4.0])).plot().axes
    heights, edges, _ = labelled(axes, "posterior").get_data()
    assert heights == pytest.approx(np.diff(stats.norm(1, 0.5).cdf(edges)) / np.diff(edges), abs=0.01)
    at, prior = labelled(axes, "prior").get_data()
    assert prior == pytest.approx(stats.norm(0, 2).pdf(at), abs=0.002)
    assert labelled(axes, "truth").get_xdata()[0] == 4 < axes.get_xlim()[1]
    assert "1.00^{+0.50}_{-0.50}" in axes.get_title()


@pytest.mark.parametrize("shape", ["ridge", "ring"])
def test_regions_hold_their_share_of_new_points(shape):
    z, angle = np.random.default_rng(0).normal(size=(2, 8000))
    if shape == "ridge":
        points = 0.5 + 0.1 * np.column_stack([z, 0.95 * z + 0.3 * angle])
    else:
        points = 0.5 + (0.3 + 0.03 * z[:, None]) * np.column_stack([np.cos(9 * angle), np.sin(9 * angle)])
    shares = np.array([0.68, 0.95])
    surface, heights = density.regions(points[:4000], np.full(4000, 1 / 4000), 4000, shares)
    at_new = surface[tuple((points[4000:] * density.CELLS).astype(int).clip(0, density.CELLS - 1).T)]
    held = np.mean(at_new[:, None] >= heights, axis=0)
    assert (np.abs(held - shares) < 4 * np.sqrt(2 * shares * (1 - shares) / 4000)).all()
    assert shape == "ridge" or surface[density.CELLS // 2, density.CELLS // 2] < heights[1]  # The ring is hollow.


def test_axes_end_at_a_bound_of_the_prior():
    theta = stats.beta(1, 4).ppf(PRIOR_LEVELS)[:, None]
    (axes,) = made_up(theta, prior_quantiles=PRIOR_LEVELS[:, None]).plot().axes
    assert axes.get_xlim()[0] == pytest.approx(0)


@pytest.mark.parametrize("size", [1, 200])
def test_awkward_posteriors_are_drawn(size, tmp_path):
    z = np.random.default_rng(0).normal(size=size)
    theta = np.column_stack([1e-9 * z, 1e9 + z, 0 * z])
    rounds = (Round(np.inf, size, size, 0), Round(0.0, size, size, 5))
    posterior = made_up(theta, names=("$\\bad$", "a/b", "σ"), rounds=rounds, distance=0 * z, warnings=("$\\bad$",))
    assert len(posterior.plot(tmp_path / "corner.png").axes) == 6
    assert "has warnings" in posterior.plot(tmp_path / "diagnostics.png", "diagnostics").get_suptitle()


def test_latex_names_are_mathematics_where_they_parse_and_text_where_not(tmp_path):
    names = (r"$\Omega_\mathrm{b} h^2$", r"rate $\lambda$[0]", r"$\bad{$", "from $5 to $10")
    figure = made_up(np.random.default_rng(0).normal(size=(9, 4)), names=names).plot()
    figure.draw_without_rendering()
    assert [axes.get_xlabel() for axes in figure.axes[-4:]] == [*names[:2], r"\$\bad{\$", r"from \$5 to \$10"]


def test_parameters_can_be_chosen():
    posterior = made_up(np.random.default_rng(0).normal(size=(20, 30)))
    figure = posterior.plot(parameters=["p20", "p3"])
    assert (figure.axes[1].get_xlabel(), figure.axes[1].get_ylabel()) == ("p20", "p3")
    assert "2 of 30 parameters" in figure.get_suptitle()
    with pytest.raises(omc_mpi.InputError, match="p29"):
        posterior.plot(parameters=["q"])


def test_the_predictive_counts_every_simulation_and_uses_new_noise():
    calls = []

    def simulate(theta, rng):
        calls.append(rng.normal())
        return [np.nan if calls[-1] > 1 else theta[0] + calls[-1]] * 4

    model = omc_mpi.Model(simulate, {"p0": omc_mpi.priors.Normal()}, [0] * 4)
    posterior = made_up(np.ones((5, 1)), observed=np.zeros(4), statistic_names=("a", "b[0]", "b[1]", "b[2]"))
    figure = posterior.plot(kind="predictive", model=model, draws=50)
    noise = np.array(calls)
    assert len(set(calls)) == 50 and f"50 new simulations, {(noise > 1).sum()} of them failed" in figure.get_suptitle()
    assert figure.axes[0].get_title().startswith(f"{(noise < -1).sum()} below")
    assert labelled(figure.axes[1], "median").get_ydata() == pytest.approx([1 + np.median(noise[noise <= 1])] * 3)
    with pytest.raises(omc_mpi.InputError, match="not the posterior's model"):
        made_up(np.ones((5, 2))).plot(kind="predictive", model=model)


def test_a_built_in_gets_all_three_pictures(tmp_path, capsys):
    omc_mpi.sample("exponential", particles=200, output=tmp_path / "run.nc", quiet=True)
    assert main(["plot", str(tmp_path / "run.nc"), "--output", str(tmp_path / "a.pdf"), "--draws", "30"]) == 0
    assert "30 new simulations" in capsys.readouterr().out
    for name in ("a", "a-diagnostics", "a-predictive"):
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_a_file_never_chooses_the_code_to_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "exponential.py").write_text(NAMESAKE)
    omc_mpi.sample("exponential.py", particles=50, epsilon=0.1, output="run.nc", quiet=True)
    (tmp_path / "loaded").unlink()
    assert main(["plot", "run.nc", "--kind", "predictive"]) == 2
    assert "--model" in capsys.readouterr().err and not (tmp_path / "loaded").exists()
    assert main(["plot", "run.nc", "--kind", "predictive", "--model", "exponential.py"]) == 0
    assert (tmp_path / "run-predictive.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(omc_mpi.InputError, match=r"\[plot\]"):
        made_up(np.ones((1, 1))).plot()


def outer_region(theta):
    """The filled 95% region of a corner plot of two parameters, the second of which is positive."""
    prior = np.column_stack([stats.norm(0, 9).ppf(PRIOR_LEVELS), stats.expon(0, 9).ppf(PRIOR_LEVELS)])
    return made_up(theta, prior_quantiles=prior).plot().axes[1].collections[0].get_paths()


def test_a_region_follows_a_skewed_posterior_and_holds_its_share():
    rng = np.random.default_rng(0)
    theta = np.column_stack([rng.normal(size=8000), rng.lognormal(0, 0.6, 8000)])
    ring, core = outer_region(theta[:4000])
    assert ring.vertices[:, 1].min() > 0.5 * theta[:, 1].min()
    held = np.mean(ring.contains_points(theta[4000:]) | core.contains_points(theta[4000:]))
    assert held == pytest.approx(0.95, abs=4 * np.sqrt(2 * 0.95 * 0.05 / 4000))


def test_a_region_reaches_a_bound_that_has_weight():
    rng = np.random.default_rng(0)
    _, core = outer_region(np.column_stack([rng.normal(size=4000), rng.exponential(size=4000)]))
    assert core.vertices[:, 1].min() < 0.01


def font_with(letter, path):
    from fontTools.fontBuilder import FontBuilder
    from fontTools.pens.ttGlyphPen import TTGlyphPen

    builder, glyphs = FontBuilder(1000), [".notdef", "letter"]
    builder.setupGlyphOrder(glyphs)
    builder.setupCharacterMap({ord(letter): "letter"})
    builder.setupGlyf({name: TTGlyphPen(None).glyph() for name in glyphs})
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "One Letter", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def test_a_name_gets_an_installed_font_that_has_its_letters_or_else_one_note(tmp_path, monkeypatch, capsys):
    from matplotlib import font_manager

    own = [font for font in font_manager.fontManager.ttflist if font.name.startswith("DejaVu")]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [font_with("率", tmp_path / "new.ttf")])
    theta = np.random.default_rng(0).normal(size=(50, 1))
    figure = made_up(theta, names=("率",)).plot(tmp_path / "found.png")
    assert "One Letter" in figure.axes[0].xaxis.label.get_fontfamily() and not capsys.readouterr().err
    made_up(theta, names=("感",)).plot(tmp_path / "lacking.pdf")
    assert capsys.readouterr().err.count("no installed font has 感") == 1
