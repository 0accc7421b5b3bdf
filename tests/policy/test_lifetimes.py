"""The rule that learns lifetimes, on made-up sites. tests/lab has it on real logs."""

from dataclasses import replace
from random import Random
from typing import NamedTuple

import pytest

from hedgecache.policy.lifetimes import Learner, Limits, Verdict

LIMITS, DAY = Limits(120, 21_600, 0.01), 86_400


class Outcome(NamedTuple):
    fetched: float
    outdated: float
    estimate: float
    ages: dict
    """For each page, the ages of its answers."""


def visit(version, pages=30, workers=1, speed=1, purges=False, days=2):
    """A view every 20 s. `version(page, time)` is what the origin has."""
    limits = LIMITS._replace(default_ttl=120 / speed, longest=21_600 / speed)
    learners, shared = [Learner(limits) for _ in range(workers)], None
    random, copies, ages, fetched, outdated = Random(1), {}, {}, 0, 0
    times = range(DAY, DAY + days * DAY, 20)
    for when in times:
        now, page, learner = (
            when / speed,
            int(pages ** random.random()),
            learners[when // 20 % workers],
        )
        if workers > 1:
            learner.workers, given = workers, replace(learner.account)
            learner.adopt(shared := learner.merged(shared, now), given)
        copy, digest, verdict = copies.get(page), b"%d" % version(page, when), Verdict.WAIT
        purged = purges and copy is not None and copy.digest != digest
        if copy is not None and not purged:
            if (now - copy.born) * speed < 119:
                learner.fresh_hit(page, copy, now)
                verdict = Verdict.HIT
            else:
                verdict = learner.judge(page, copy, now)
        if verdict is not Verdict.WAIT:
            outdated += copy.digest != digest
            ages.setdefault(page, []).append((now - copy.born) * speed)
        if verdict is not Verdict.HIT:
            copies[page], fetched = learner.fetched(page, copy, digest, now, purged), fetched + 1
    estimate = sum(learner.outdated for learner in learners)
    return Outcome(*[count / len(times) for count in (fetched, outdated, estimate)], ages)


def never(page, when):
    return 0


def every(period):
    return lambda page, when: int(when / period + Random(page).random())


def test_lifetimes_grow_to_the_limit_and_never_past_it():
    outcome = visit(never)
    assert (outcome.fetched < 0.06, outcome.estimate < 0.001) == (True, True)
    assert 0.95 * LIMITS.longest < max(map(max, outcome.ages.values())) < LIMITS.longest


@pytest.mark.parametrize("period", [3600 * 3, DAY])
@pytest.mark.parametrize("workers", [1, 3])
def test_it_backs_off_and_knows_its_own_error(period, workers):
    outcome = visit(every(period), workers=workers, days=4)
    assert outcome.outdated < 0.015
    assert outcome.estimate == pytest.approx(outcome.outdated, abs=0.005)
    assert outcome.fetched == pytest.approx(visit(every(period), days=4).fetched, abs=0.06)


def test_a_change_that_a_purge_announced_is_no_error():
    outcome = visit(every(DAY / 2), purges=True)
    assert (outcome.fetched < 0.07, outcome.estimate < 0.001) == (True, True)


def test_a_page_that_differs_on_every_render_falls_back_and_spares_the_others():
    outcome, calm = visit(lambda page, when: when * (page == 1)), visit(never)
    assert sum(age >= 120 for age in outcome.ages[1]) < 20
    for page in (5, 20):
        assert len(outcome.ages[page]) > 0.95 * len(calm.ages[page])


def test_a_replay_at_another_speed_behaves_the_same():
    assert visit(every(DAY), speed=64)[:3] == pytest.approx(visit(every(DAY))[:3])


def test_an_old_last_modified_is_evidence():
    learner = Learner(LIMITS)
    new, old = (learner.fetched(1, None, b"", DAY, unmodified=time) for time in (0, 30 * DAY))
    assert learner.limit(new) < LIMITS.longest / 10 and learner.limit(old) == LIMITS.longest
