import numpy as np

from bgsnmf.views.table_report import leading_features


def test_a_feature_leads_only_if_the_component_has_more_of_it_than_the_table():
    usual = np.array([0.7, 0.1, 0.15, 0.05])
    assert leading_features(np.array([0.5, 0.2, 0.0, 0.3]), usual) == [3, 1]


def test_a_component_that_is_the_whole_table_is_led_by_its_largest_features():
    usual = np.array([0.1, 0.7, 0.15, 0.05])
    assert leading_features(usual, usual) == [1, 2, 0, 3]
