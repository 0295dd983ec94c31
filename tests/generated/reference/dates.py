"""Dates, turned into days since the origin."""

import datetime
import re

from tests.generated.reference.errors import Refused

DATE = re.compile(r"\b(\d{4})-(\d{1,2})-(\d{1,2})\b")


def in_days(entry, origin):
    """Return a part of a spec with a number in place of each date, also within expressions."""
    if isinstance(entry, dict):
        return {key: in_days(value, origin) for key, value in entry.items()}
    if isinstance(entry, list):
        return [in_days(value, origin) for value in entry]
    if isinstance(entry, datetime.date):
        return days(entry.isoformat(), origin)
    if isinstance(entry, str):
        return DATE.sub(lambda match: f"({days(match[0], origin)})", entry)
    return entry


def days(text, origin):
    """Return the time that a date or a number stands for."""
    match = DATE.fullmatch(text)
    if not match:
        return float(text)
    if origin is None:
        raise Refused("a date without an origin", text, "origin")
    try:
        return (datetime.date(*map(int, match.groups())) - origin).days
    except ValueError:
        raise Refused("no such date", text) from None
