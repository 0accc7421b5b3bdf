import pytest

from hedgecache.admin.trouble import trouble
from hedgecache.metrics import Pulse

GOOD = Pulse([(99, "")] * 30, [])


@pytest.mark.parametrize(
    ("up", "pulses", "kind"),
    [
        (True, [Pulse([], [98])], None),
        (True, [Pulse([(80, "")], [90])], "hanging"),
        (True, [Pulse([], [70]), GOOD], None),  # a long poll
        (True, [Pulse([], [90] * 5), GOOD], "hanging"),
        (True, [Pulse([(80, "500")], [])], "failing"),
        (True, [Pulse([(80, "500")], []), Pulse([(81, "")], [])], None),
        (True, [Pulse([(60, "timeout")], [])], None),
        (True, [Pulse([(99, "500")], []), GOOD], None),
        (True, [Pulse([(95, "500")] * 3, []), GOOD], "failing"),
        (False, [GOOD], "down"),
        (False, [Pulse([(99, "503")], [])], "failing"),
    ],
)
def test_an_address_is_judged_by_all_workers_and_only_by_what_is_recent(up, pulses, kind):
    assert (trouble(up, pulses, 5, 100) or {}).get("kind") == kind
