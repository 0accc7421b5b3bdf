import json
import time

from hedgecache.admin.history import History
from hedgecache.metrics import Counters
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.costs import MOST_ROWS, Costs


def test_a_crawl_neither_grows_the_table_nor_hides_a_late_costly_path():
    costs = Costs(Counters.zero(()))
    for number in range(40_000):
        target = b"/late" if number > 20_000 and number % 100 == 0 else b"/%d" % (number // 2)
        costs.count(Exchange(b"GET", target, [], {}, b"site.test", b"http", asked=1), "private")
    assert len(costs._rows) <= MOST_ROWS
    assert next(iter(costs.highest().items())) == ((b"site.test", b"/late", "private"), 199)


def test_the_history_holds_an_hour_in_few_readings():
    history, now = History(None, None), time.monotonic()
    for age in range(7200, -1, -2):
        history.add(now - age, {"age": age})
    ages = [reading["stats"]["age"] for reading in json.loads(history.as_json())]
    assert ages == sorted(ages, reverse=True)
    assert (3580 < ages[0] <= 3600, ages[-1], len(ages) < 420) == (True, 0, True)
