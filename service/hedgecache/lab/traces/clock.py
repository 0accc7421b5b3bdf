"""Times, as logs and spreadsheets write them."""

import re
import unicodedata
from collections.abc import MutableSequence
from contextlib import suppress
from datetime import UTC, date, datetime
from math import nan

DAY = 86400
_EPOCH = date(1970, 1, 1)
_MONTHS = {
    name: n for n, name in enumerate(re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"), 1)
}
_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_NUMBER = re.compile(r"\+?(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?) ?([mun]?s)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.'’_ ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[t_ -]?([0-2]\d)([0-5]\d)([0-5]\d)([.z+-].*)?"
)
_OF_DAY = re.compile(
    r"(.*?)(?:^|(?<=\d{4}):|[t ,_]+)(\d\d?):([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))?"
    r" ?(?:([ap])\.?m\.?)?"
    r" ?(?:(z|utc|gmt)?(?: ?([+-])(\d\d?):?(\d\d)?)?)( ?[a-z]{3,5})?( \d{4})?"
)
_WEEKDAY = re.compile(r"^.*\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ZONES = {"bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6}
_ZONES |= {"cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_SLOT = 4 * DAY  # a day, with room for any zone on either side

Date = tuple[int, ...]


class Clock:
    """Reads a trace's times, in seconds. What cannot be read is NaN.

    A date that only the whole trace can explain gets a negative time, until `settle`.
    """

    def __init__(self) -> None:
        self.notes: dict[str, None] = {}
        """What had to be assumed."""
        self.first_unreadable = ""
        self._open: dict[Date, int] = {}
        self._points: set[str] = set()
        self._minutes: dict[str, float] = {}

    def __call__(self, text: str, before: float = 0) -> float:
        """`before` is the time of the line before."""
        try:
            if text[2:3] == "/" and text[17:18] == ":" and text[6] == "/" and text[18:20] < "61":
                if (minute := self._minutes.get(rest := text[:18] + text[20:])) is None:
                    if len(self._minutes) > 1000:
                        self._minutes.clear()
                    minute = self._minutes[rest] = self._spelled(f"{text[:18]}00{text[20:]}")
                return minute + int(text[18:20])
            if text[4:5] == "-" and text[16:17] == ":":
                if (moment := datetime.fromisoformat(text)).tzinfo:
                    return abs(moment.timestamp())
                self.notes[_NO_ZONE] = None
                return abs(moment.replace(tzinfo=UTC).timestamp())
            if text.isdigit() and len(text) != 14:  # 14 digits may spell a date
                return _seconds(float(text))
            if (
                "." in self._points
                and text.replace(".", "", 1).isdigit()
                and 0 < text.find(".") < 14
            ):
                return _seconds(float(text))
        except ValueError:
            pass
        try:
            return self._spelled(text, before)
        except (ValueError, OverflowError):
            self.first_unreadable = self.first_unreadable or text[:60]
            return nan

    def _spelled(self, text: str, before: float = 0) -> float:
        text = unicodedata.normalize("NFKC", text[:80]).strip("[]\"' \t").lower()
        if compact := _COMPACT.fullmatch(text):
            text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups(""))
        elif (grouped := _GROUPED.fullmatch(text)) and self._groups(grouped, before):
            text = text.replace(grouped[1], "")
        if number := _NUMBER.fullmatch(text):
            return self._counted(number[1], number[2])
        if not (match := _OF_DAY.fullmatch(text)):
            raise ValueError(text)
        day, hour, minute, second, half, utc, sign, hours, minutes, zone, year = match.groups("")
        if int(hour) > (12 if half else 24):
            raise ValueError(text)
        if not second:
            self.notes["Some times have no seconds, which blurs short lifetimes."] = None
        seconds = 3600 * (int(hour) % 12 + 12 * (half == "p") if half else int(hour))
        seconds += 60 * int(minute)
        if sign:
            seconds -= int(sign + "1") * (3600 * min(23, int(hours)) + 60 * int(minutes or 0))
        elif zone.strip() in _ZONES:
            seconds -= 3600 * _ZONES[zone.strip()]
        elif not utc:
            self.notes[_NO_ZONE] = None
        return self._midnight(day + year) + seconds + float(second.replace(",", ".") or 0)

    def _groups(self, number: re.Match[str], before: float) -> bool:
        """`1,500` has decimals, unless none came before it and time would then run backwards."""
        mark = number[1]
        if number[2] or number[3] or mark not in ".,":
            return True
        if mark in self._points or not float(number[0].replace(",", ".")) + 1 < before:
            return False
        self.notes[f"In times such as 1{mark}500, the mark was taken to separate thousands."] = None
        return True

    def _counted(self, digits: str, unit: str | None) -> float:
        count = float(digits.replace(",", "."))
        rounded = count > 1e8 and 0 < digits.find("e") < 11  # as a spreadsheet shows 1.61E+09
        if rounded:
            raise ValueError(digits)
        self._points.update({".", ","}.intersection(digits))
        return _seconds(count / _UNITS[unit or "s"])

    def _midnight(self, text: str) -> float:
        words = re.findall(r"\d+|[a-z]{3,}", _WEEKDAY.sub("", text))
        numbers = [int(word) for word in words if word.isdigit()]
        months = [_MONTHS.get(word[:3], 0) for word in words if not word.isdigit()]
        match months, numbers:
            case [[], [year, month, day]] | [[month], [year, day]] if year > 31:
                return max(0, _days(year, month, day)) * DAY
            case [[month], [day, year]]:
                return max(0, _days(year, month, day)) * DAY
            case [[], [one, other, year]]:
                _days(year, *sorted((one, other)))
                unsure: Date = (one, other, year)
            case [[month], [day]]:
                _days(2000, month, day)
                unsure = (month, day)
            case [[], []]:
                unsure = ()
            case _:
                raise ValueError(text)
        return DAY - _SLOT * (1 + self._open.setdefault(unsure, len(self._open)))

    def settle(self, times: MutableSequence[float]) -> None:
        """Gives each open date its place. `times` are in the order of the lines."""
        if not self._open:
            return
        dates, days = list(self._open), self._day_and_month()
        last = 0.0
        for index, time in enumerate(times):
            if time < 0:
                slot, seconds = divmod(time, _SLOT)
                unsure, seconds = dates[-1 - int(slot)], seconds - DAY
                if len(unsure) == 3:
                    time = days.get(unsure, nan) * DAY + seconds
                elif unsure:
                    self.notes["Dates have no year: each is taken to be near the last."] = None
                    year = datetime.fromtimestamp(last, UTC).year if last else 2001
                    time = _nearest(last, year, unsure, seconds)
                else:
                    self.notes["Times have no date: a step back of hours is midnight."] = None
                    time = seconds + DAY * -((seconds + DAY / 8 - (last or 1e9)) // DAY)
                times[index] = time
            if 0 < time < 1e11:
                last = time

    def _day_and_month(self) -> dict[Date, int]:
        """By the order that explains the most dates, and then puts them closest together."""
        dates = [unsure for unsure in self._open if len(unsure) == 3]
        orders: dict[str, dict[Date, int]] = {"day": {}, "month": {}}
        for unsure in dates:
            for first, step in (("day", -1), ("month", 1)):
                with suppress(ValueError):
                    orders[first][unsure] = _days(unsure[2], *unsure[:2][::step])

        def doubt(first: str) -> tuple[int, int]:
            days = orders[first].values()
            return -len(days), max(days, default=0) - min(days, default=0)

        first = min(orders, key=doubt)
        if len(dates) > 1 and len(orders["day"]) == len(orders["month"]):
            self.notes[
                f"Dates could have the day or the month first. The {first} was taken, which puts"
                " them closer together: write 2026-01-31 to be sure."
            ] = None
        return orders[first]


_NO_ZONE = "Times with no zone are taken as UTC, so a change to or from summer time is not seen."


def _seconds(count: float) -> float:
    """Since 1973, a count of seconds has had fewer digits than one of milliseconds."""
    if count >= 1e20:
        raise ValueError(count)
    while count >= 1e11:
        count /= 1000
    return count


def _days(year: int, month: int, day: int) -> int:
    year += 0 if year > 99 else 1900 if year > 69 else 2000
    return (date(year, month, day) - _EPOCH).days


def _nearest(last: float, year: int, unsure: Date, seconds: float) -> float:
    month, day = unsure
    starts = [_days(near, month, 1) for near in (year - 1, year, year + 1) if near > 1970]
    times = [(start + day - 1) * DAY + seconds for start in starts]
    return min(times, key=lambda time: abs(time - last)) if last else times[1]
