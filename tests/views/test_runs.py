"""A browser's events may reach the server in any order."""

from itertools import permutations

import pytest

from bgsnmf.views.web.runs import Desk

OLD, NEW = {"file": "old"}, {"file": "new"}


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_run_survives_the_events_that_were_sent_before_it(order):
    desk = Desk()
    events = (
        lambda: desk.is_outdated_by(1, OLD),
        lambda: desk.is_outdated_by(2, NEW),
        lambda: desk.begin(3, NEW),
    )
    assert not any(events[k]() is True for k in order)
    assert not desk.run.is_dropped and desk.is_outdated_by(4, OLD)


def test_a_run_that_arrives_after_its_stop_or_after_a_later_change_does_not_go_on():
    desk = Desk()
    desk.stop(2)
    assert desk.begin(1, OLD).is_stopped and not desk.begin(3, OLD).is_stopped
    desk.is_outdated_by(5, NEW)
    assert desk.begin(4, OLD).is_dropped
