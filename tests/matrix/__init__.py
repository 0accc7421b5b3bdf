"""Seeded cases in which features meet, with the origin as the judge of every answer.

`dimensions` has all that is drawn, `case` plays one seed, and `oracle`, `promises` and `endings`
judge it. The nodes are real processes, and nothing here knows how they work.
"""
