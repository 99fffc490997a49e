"""The words by which a column's heading says what it holds."""

import re

START = frozenset(
    {"start", "starts", "starting", "from", "begin", "beginning", "on", "von", "ab", "beginn"}
    | {"de", "début", "debut", "desde", "inicio", "van", "fra", "från"}
)
END = frozenset(
    {"end", "ends", "ending", "to", "until", "till", "stop", "finish", "off", "he", "bis", "ende"}
    | {"à", "fin", "hasta", "tot", "til"}
)
LENGTH = frozenset({"duration", "length"})
TIME = frozenset(
    {"time", "times", "hour", "hours", "hr", "hrs", "h", "t", "clock", "period", "interval", "mtu"}
    | {"date", "datetime", "timestamp", "elapsed", "seconds", "minutes", "zeit", "uhrzeit"}
    | {"stunde", "heure", "hora", "ora", "uur"}
)
PERIOD = frozenset(
    {"period", "periods", "periode", "période", "periodo", "interval", "slot", "mtu", "sp", "isp"}
    | {"ptu", "half", "halfhour", "quarter", "qh"}
)


def words(heading: str) -> set[str]:
    """Split a heading such as `startTime (UTC)` or `START_TIME` into words in lower case."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))
