import numpy as np
import pytest
from matplotlib.figure import Figure

import bgsnmf


@pytest.mark.parametrize(
    ("plot", "arguments", "unit"),
    [
        ("stem", ["rhythmic"], "(s)"),
        ("bases", ["common"], "(Hz)"),
        ("bases", ["individual", 1], "(Hz)"),
        ("weights", [], "(s)"),
        ("uncertainty", [], "(s)"),
        ("error_bound", [0.5], "(s)"),
        ("bases", ["note"], "(Hz)"),
        ("relevance", [], "first"),
    ],
)
def test_plots_take_and_return_axes(separated, plot, arguments, unit):
    ax = Figure().subplots()
    assert getattr(separated, f"plot_{plot}")(*arguments, ax=ax) is ax
    assert ax.has_data() and ax.get_xlabel().endswith(unit)


def test_a_plot_that_the_job_cannot_give(separated):
    with pytest.raises(bgsnmf.InputError, match="comes from extract"):
        separated.plot_usage()


def test_a_result_shows_itself(separated):
    page = separated._repr_html_()
    assert page.count("<audio") == page.count("<img") == 3 and "R-hat" in page


def test_a_single_sample_can_be_shown():
    assert bgsnmf.blind(np.ones((1, 6)), 8000, preset="fast")._repr_html_().count("<audio") == 3
