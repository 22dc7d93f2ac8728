"""Parses dates and times of day to exact nanoseconds. With no time zone, UTC is assumed."""

import re
from datetime import date
from functools import lru_cache

ORDERS = "dmy", "mdy", "ymd"  # of the day, the month and the year
HHMMSS = "hhmmss"  # in place of an order: a time of day with no colons, as GPS receivers give it

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = f"(?i:(?:{_MONTHS.replace(' ', '|')})[a-z]{{0,6}})"
_STAMP = re.compile(
    r"(?:(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]{0,6},? )?"
    rf"(?P<date>\d{{1,4}}(?:[-/.]\d\d?[-/.]|[-/. ]{_MONTH}[-/. ])\d{{1,4}}|\d{{8}}(?=T)"
    rf"|{_MONTH} \d\d?,? \d{{4}})(?:[Tt_]|,? +|$))?"
    r"(?:(?P<hour>\d\d?)(?P<colon>:|(?<=T\d\d))(?P<minute>[0-5]\d)"
    r"(?:(?P=colon)(?P<second>[0-5]\d)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d{1,30}))?)?"
    r"(?: ?(?P<half>[AaPp])[Mm])?"
    r" ?(?:[Zz]|UTC|GMT|(?P<zone>[+-][01]\d)(?::?(?P<zone_minute>[0-5]\d))?)?)?",
    re.A,
)
# Elapsed time as pandas writes it, and minutes and seconds as spreadsheets and stopwatches do.
_ELAPSED = re.compile(
    r"(?:(\d{1,5}) days?,? (\d\d?):|(?=.*[.,]))(\d{1,3}):([0-5]\d)(?:[.,](\d{1,30}))?", re.A
)
_CTIME = re.compile(
    rf"\w{{3}} ({_MONTH}) +(\d\d?) ([\d:.]{{8,18}}) (\d{{4}})", re.A
)  # as C writes it
_EPOCH = date(1970, 1, 1).toordinal()


def looks_like_date(cell: str) -> bool:
    return bool(
        cell and (_STAMP.fullmatch(cell) or _ELAPSED.fullmatch(cell) or _CTIME.fullmatch(cell))
    )


def read_date(cell: str, order: str) -> int | None:
    """Return ns since 1970, or since midnight for a time of day. None if `cell` is neither.

    `order` is one of `ORDERS`, for a date such as 01/02/2024. If it is empty, the date is ignored.
    """
    if order == HHMMSS:
        cell = re.sub(r"^\d*?(\d\d)(\d\d)(\d\d)\b", r"\1:\2:\3", cell and f"00000{cell}")
    if not cell or not (match := _STAMP.fullmatch(cell)):
        ctime = _CTIME.fullmatch(cell)
        return read_date(ctime.expand(r"\1 \2 \4 \3"), order) if ctime else _elapsed(cell)
    day, hour, _, minute, second, fraction, half, zone, zone_minute = match.groups("")
    days = _days(day, order) if day and order else 0
    if days is None or not (day or second):  # 12:34 alone may be hours or minutes
        return None
    hours = int(hour or 0)
    if day and hours > 24:
        return None
    if half:
        hours = hours % 12 + 12 * (half in "Pp")
    minutes = (days * 24 + hours) * 60 + int(minute or 0)
    if zone:
        minutes -= int(zone) * 60 + int(zone[0] + (zone_minute or "0"))
    return _nanoseconds(minutes * 60 + int(second or 0), fraction)


def _elapsed(cell: str) -> int | None:
    if not (match := _ELAPSED.fullmatch(cell)):
        return None
    *whole, fraction = match.groups("0")
    days, hours, minutes, seconds = map(int, whole)
    return _nanoseconds(((days * 24 + hours) * 60 + minutes) * 60 + seconds, fraction)


def _nanoseconds(seconds: int, fraction: str) -> int:
    return seconds * 10**9 + (int(fraction[:10].ljust(10, "0")) + 5) // 10


@lru_cache(maxsize=16)
def _days(text: str, order: str) -> int | None:
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.split(r"[-/., ]+", text)
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif order == "mdy" and ("." in text or parts[1].isalpha()):
        order = "dmy"
    year, month, day = (parts[order.index(key)] for key in "ymd")
    if len(year) not in (2, 4):
        return None
    number = _MONTHS.split().index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
    try:
        return date(century + int(year), number, int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
