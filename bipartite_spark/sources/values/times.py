"""SQL that reads a cell as a time, in the manner of `cells`. Nothing here depends on the session's time zone.

An instant is Spark's `timestamp`. A wall clock is a `timestamp_ntz`, and always shows the time in UTC.
"""

from __future__ import annotations

from bipartite_spark.sources.values import spelling as patterns
from bipartite_spark.sources.values.cells import matches, stripped, unless_empty
from bipartite_spark.sources.values.spelling import MONTHS, Spelling

TYPES = ("date", "timestamp", "timestamp_ntz")

_ABBREVIATIONS = {
    "+00:00": "Z UT UTC GMT WET",
    "+01:00": "CET MET MEZ WEST",
    "+02:00": "CEST MEST MESZ EET CAT SAST",
    "+03:00": "EEST EAT MSK",
    "+08:00": "HKT SGT AWST",
    "+09:00": "JST KST",
    "+10:00": "AEST",
    "+11:00": "AEDT",
    "+12:00": "NZST",
    "+13:00": "NZDT",
    "-04:00": "EDT",
    "-05:00": "EST",
    "-06:00": "MDT",
    "-07:00": "MST PDT",
    "-08:00": "PST",
    "-10:00": "HST",
}
"""The zones' short names that are read. Others, such as BST, IST and CST, each stand for several zones."""
_WINTER_NAMES = {
    "WET": "Europe/Lisbon",
    "CET": "Europe/Berlin",
    "MET": "Europe/Berlin",
    "MEZ": "Europe/Berlin",
    "EET": "Europe/Athens",
    "EST": "America/New_York",
    "PST": "America/Los_Angeles",
}
"""Names that people also write for summer time. On a summer's day they leave the hour in doubt."""

_EPOCH = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
_HOUR, _SIXTY = "(?:[01][0-9]|2[0-3])", "[0-5][0-9]"
_ISO_DATE = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_CLOCK = rf"[T ]{_HOUR}:{_SIXTY}:{_SIXTY}(?:\.[0-9]{{1,9}})?"
_ISO_ZONE = rf"(?:Z| UTC|[-+](?:0[0-9]|1[0-4])(?::?{_SIXTY})?)"
_COUNT = r"[0-9]+(?:\.[0-9]*)?(?:[eE]\+?[0-9]+)?"
_PARTS = (
    r"([0-9]{4})[-/.]([0-9]{1,2}|[A-Za-z]{3})[-/.]([0-9]{1,2})"
    rf"(?:(?:T|,? +)([0-9]|{_HOUR})(:{_SIXTY})(:{_SIXTY}(?:\.[0-9]+)?)?[ \u202f]*([AaPp][Mm]\b)? *"
    rf"(?:(?:UTC?|GMT)?([-+])(0?[0-9]|1[0-4])(?::?({_SIXTY}))?(?::00)?|([A-Za-z][-+/_0-9A-Za-z]*))?)? *"
)
"""Year, month, day, hour, minute, second, AM or PM, and then an offset's sign, hours and minutes or a zone's name."""
_RUN_TOGETHER = rf"(?:19|20)?[0-9]{{2}}(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01]){_HOUR}(?:{_SIXTY}){{0,2}}"


def instant(cell: str, kind: str, spelling: Spelling) -> str:
    """A cell of the Spark type `kind` as an instant. A time without a zone is in UTC."""
    if kind == "timestamp":
        return cell
    if kind == "timestamp_ntz":
        return from_wall_clock(cell)
    if kind == "date":
        return f"timestamp_seconds(unix_date({cell}) * 86400L)"
    if kind != "string":
        return _counted(cell)
    # From the cheapest way to read a time to the dearest.
    zoneless = f"concat({cell}, if(octet_length({cell}) = 10, ' 00:00:00Z', 'Z'))"
    is_numeric, numeric = _numeric(cell, spelling.day_first)
    return f"""case when {matches(cell, f"{_ISO_DATE}(?:{_ISO_CLOCK})?")} then try_cast({zoneless} as timestamp)
        when {matches(cell, _ISO_DATE + _ISO_CLOCK + _ISO_ZONE)} then try_cast({cell} as timestamp)
        when {is_numeric} then {numeric}
        when {matches(stripped(cell), _COUNT)} then {_counted(f"trim({cell})")}
        when {cell} != '' then {_spelled(stripped(cell), spelling)} end"""


def wall_clock(moment: str) -> str:
    """What a clock in UTC shows at an instant."""
    return f"({_EPOCH} + make_dt_interval(0, 0, 0, cast(unix_micros({moment}) as decimal(18, 0)) * 0.000001))"


def from_wall_clock(clock: str) -> str:
    """The instant at which a clock in UTC shows this."""
    return f"timestamp_micros(cast(cast({clock} - {_EPOCH} as decimal(20, 6)) * 1000000 as bigint))"


def text(cell: str, kind: str) -> str:
    """A timestamp as a label, which at midnight is that of the date."""
    clock = wall_clock(cell) if kind == "timestamp" else cell
    return f"regexp_replace(cast({clock} as string), ' 00:00:00$', '')"


def doubtful_date(cell: str, spelling: Spelling) -> str:
    """Whether the cell is like 01/02/2026 where nothing says which part is the month."""
    if spelling.day_first is not None:
        return "false"
    return f"(instr({cell}, '-') != 5 and {matches(stripped(cell), patterns.YEAR_LAST)})"


def _numeric(cell: str, day_first: bool | None) -> tuple[str, str]:
    """Whether a cell is a time in digits alone, such as 13.03.2026 or 2026/3/1 9:30, and its instant."""
    year, short = "([0-9]{4})", "([0-9]{1,2})"
    date = "[-/.]".join((year, short, short) if day_first is None else (short, short, year))
    order = {None: "$1-$2-$3", True: "$3-$2-$1", False: "$3-$1-$2"}[day_first]
    clock = rf"[T ]((?:[0-9]|{_HOUR}):{_SIXTY})"
    # Midnight is appended, and stands in for whatever part of the clock is left out.
    pattern = rf"^{date}{clock}(?:(:{_SIXTY}) .*|.*(:00))\z"
    filled = f"regexp_replace(concat({cell}, ' 0:00:00'), r'{pattern}', '{order} $4$5$6')"
    return matches(cell, f"{date}(?:{clock}(?::{_SIXTY})?)?"), f"try_cast(concat({filled}, 'Z') as timestamp)"


def _spelled(cell: str, spelling: Spelling) -> str:
    """A time as people write it. It is taken apart, and put together in the one form that a cast reads safely."""
    orders = {patterns.DAY_THEN_NAME: "$3-$2-$1 $4", patterns.NAME_THEN_DAY: "$3-$1-$2 $4"}
    if spelling.day_first is not None:
        orders[patterns.YEAR_LAST] = "$3-$2-$1 $4" if spelling.day_first else "$3-$1-$2 $4"
    for pattern, year_first in orders.items():
        cell = rf"regexp_replace({cell}, r'^{pattern}\z', '{year_first}')"
    groups = range(11)
    # Text that is no time matches too, with every part empty.
    listed = rf"regexp_replace({cell}, r'(?s)^(?:{_PARTS}|.*)\z', '{','.join(f'${at + 1}' for at in groups)}')"
    year, month, day, hour, minute, second, half, sign, hours, minutes, name = (f"get(part, {at})" for at in groups)

    month = f"coalesce({_lookup(f'lower({month})', {each: str(at) for at, each in enumerate(MONTHS, 1)})}, {month})"
    hour = f"try_cast(concat('0', {hour}) as int)"
    afternoon = f"if(lower({half}) = 'pm', 12, 0)"
    hour = f"cast(case when {half} = '' then {hour} when {hour} <= 12 then {hour} % 12 + {afternoon} end as string)"
    minute, second = (unless_empty(part, "':00'") for part in (minute, second))
    local = f"concat({year}, '-', {month}, '-', {day}, ' ', {hour}, {minute}, {second})"
    offsets = {short: offset for offset, names in _ABBREVIATIONS.items() for short in names.split()}
    zone = f"""case when {sign} != '' then concat({sign}, lpad({hours}, 2, '0'), ':', lpad({minutes}, 2, '0'))
        when {name} = '' then 'Z' when {name} rlike '^[A-Z][a-z]{{3}}|/' then {name}
        else {_lookup(f"upper({name})", offsets)} end"""
    readings = f"array({local}, {zone}, {_lookup(f'upper({name})', _WINTER_NAMES)})"
    stated, loose = (f"try_cast(concat(get(reading, 0), get(reading, {at})) as timestamp)" for at in (1, 2))
    agreed = f"if(get(reading, 2) is null or {loose} = {stated}, {stated}, null)"
    # A lambda over an array of one names a value, so that its SQL is not repeated. Sail would repeat it after all
    # for an index in brackets.
    return f"array_max(transform(transform(array(split({listed}, ',')), part -> {readings}), reading -> {agreed}))"


def _lookup(key: str, values: dict[str, str]) -> str:
    """The value of a key, or null."""
    table = " ".join(f"{name}={value}" for name, value in values.items())
    return f"try_element_at(str_to_map('{table}', ' ', '='), {key})"


def _counted(cell: str) -> str:
    """20260301, or a count since 1970 in whichever unit puts it between 1973 and 2103."""
    count = f"try_cast({cell} as double)"
    # Sail reads an exponent only into a double.
    exact = f"coalesce(try_cast({cell} as decimal(26, 6)), try_cast(try_cast({count} as bigint) as decimal(26, 6)))"
    digits = f"cast(try_cast({count} as bigint) as string)"
    # 2026030109 is either an hour of 2026 or a second of 2034, and 202603010930 a minute or a millisecond of 1976.
    unlikely = f"({count} >= 1.99e9 and {count} < 1e10 or {count} >= 1e11 and {count} < 4e11)"
    units = " ".join(
        f"when {count} >= {1e8 * per_second:.1e} and {count} <= {4.2e9 * per_second:.1e} "
        f"then timestamp_micros(try_cast({exact} * {1e6 / per_second:.3f} as bigint))"
        for per_second in (1, 1e3, 1e6, 1e9)
    )
    day = f"regexp_replace({digits}, '(....)(..)(..)', '$1-$2-$3 00:00:00Z')"
    return f"""case when {unlikely} and {matches(digits, _RUN_TOGETHER)} then null {units}
        when {count} >= 19000101 and {count} <= 21001231 then try_cast({day} as timestamp) end"""
