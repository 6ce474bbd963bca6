"""SQL that reads a cell as an id, a number or a time. It gives null for what it cannot read, and never raises.

Each function takes and returns SQL text, since a wide file would need thousands of calls to build the same as columns.
"""

from __future__ import annotations

from bipartite_spark.sources import spelling as patterns
from bipartite_spark.sources.spelling import BLANKS, GROUPING, MONTHS, Spelling

INTEGERS = ("tinyint", "smallint", "int", "bigint")
FLOATS = {"float": 2**24, "double": 2**53}
"""The floating types, with the size from which each cannot tell whole numbers apart."""

_EPOCH = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"


def literal(text: str) -> str:
    """Any text as a constant that no setting of the SQL parser can read differently."""
    return f"cast(X'{text.encode().hex()}' as string)"


def matches(text: str, pattern: str) -> str:
    return f"({text} rlike r'^(?:{pattern})$')"


def trimmed(cell: str) -> str:
    return _unless_empty(f"btrim({cell}, {literal(BLANKS)})", "null")


def _unless_empty(text: str, otherwise: str) -> str:
    # Spark 4 plans nullif and between through a costly rewrite, so this file uses neither.
    return f"if({text} = '', {otherwise}, {text})"


def text(cell: str, kind: str) -> str:
    """The same text for the same value, whichever type holds it and whatever the session's zone."""
    if kind == "string":
        return trimmed(cell)
    if kind in FLOATS:
        return f"coalesce({whole(cell, FLOATS[kind])}, cast(nanvl({cell}, cast(null as {kind})) as string))"
    if kind.startswith("decimal"):
        plain = f"if({cell} = 0, '0', cast({cell} as string))"
        return rf"regexp_replace({plain}, r'\.0+$|(\.[0-9]*[1-9])0+$', '$1')"
    if kind.startswith("timestamp"):
        clock = _wall_clock(cell) if kind == "timestamp" else cell
        return f"regexp_replace(cast({clock} as string), ' 00:00:00$', '')"
    return f"hex({cell})" if kind == "binary" else f"cast({cell} as string)"


def whole(value: str, bound: int) -> str:
    """A float as the digits of the whole number that it is."""
    return f"if(abs({value}) < {bound} and {value} = rint({value}), cast(try_cast({value} as bigint) as string), null)"


def number(cell: str, kind: str, spelling: Spelling) -> str:
    return _spelled_number(cell, spelling) if kind == "string" else _finite(f"try_cast({cell} as double)")


def _finite(value: str) -> str:
    # Spark ranks NaN above infinity.
    return f"if(abs({value}) < double('inf'), {value}, null)"


def doubtful_number(cell: str, spelling: Spelling) -> str:
    """Whether the cell is like 1,234 where nothing says which mark that is."""
    if not spelling.doubtful:
        return "false"
    marked = " or ".join(f"contains({cell}, '{mark}')" for mark in spelling.doubtful)
    pattern = rf"[-+\u2212]?[1-9][0-9]{{0,2}}[{spelling.doubtful}][0-9]{{3}}"
    return f"if({marked}, {matches(_bare(cell, spelling), pattern)}, false)"


def _bare(cell: str, spelling: Spelling) -> str:
    return trimmed(f"replace({cell}, {literal(spelling.unit)}, '')" if spelling.unit else cell)


def _spelled_number(cell: str, spelling: Spelling) -> str:
    bare, group = _bare(cell, spelling), "," if spelling.decimal == "." else "."
    digits = f"translate(regexp_replace({bare}, r'[{group}{GROUPING}]', ''), {literal(',−')}, '.-')"
    scale = f" / if(contains({cell}, '%'), 100, 1)" if spelling.unit == "%" else ""
    finite = _finite(f"try_cast({digits} as double)")
    # Most cells are short and plain, and are read without a pattern. Spark's own cast also takes 1d, NaN and 0x1p3.
    signs = "0123456789-" + "." * (spelling.decimal == "." and "." not in spelling.doubtful)
    return f"""case
        when octet_length({cell}) < 30 and btrim({cell}, '{signs}') = '' then try_cast({cell} as double)
        when {doubtful_number(cell, spelling)} then null
        when {matches(bare, patterns.NUMBER[spelling.decimal])} then {finite}{scale}
        else cast({boolean(cell)} as double) end"""


def boolean(cell: str) -> str:
    return f"case lower({trimmed(cell)}) when 'true' then true when 'false' then false end"


def timestamp(cell: str, kind: str, spelling: Spelling) -> str:
    """An instant. A time without a zone is in UTC."""
    if kind == "timestamp":
        return cell
    if kind == "timestamp_ntz":
        return f"timestamp_seconds(cast({cell} - {_EPOCH} as decimal(20, 6)))"
    if kind == "date":
        return f"timestamp_seconds(unix_date({cell}) * 86400L)"
    if kind != "string":
        return _counted_time(cell)
    plain = f"""case when substring({cell}, 5, 1) != '-' then null
        when octet_length({cell}) = 10 then concat({cell}, ' 00:00:00Z')
        when octet_length({cell}) = 19 then concat({cell}, 'Z')
        when endswith({cell}, 'Z') then {cell} end"""
    spelled = _with(_with(trimmed(cell), _iso("it", spelling)), _zoned("it"))
    return f"coalesce(try_cast({plain} as timestamp), try_cast({spelled} as timestamp), {_counted_time(cell)})"


def doubtful_date(cell: str, spelling: Spelling) -> str:
    """Whether the cell is like 01/02/2026 where nothing says which part is the month."""
    if spelling.day_first is not None:
        return "false"
    return f"if(instr({cell}, '-') = 5, false, {matches(trimmed(cell), patterns.YEAR_LAST)})"


def for_sql(cell: str, spelling: Spelling) -> str:
    """A cell of text with the type that users' SQL expects of it."""
    if spelling.kind == "number":
        return number(cell, "string", spelling)
    if spelling.kind == "boolean":
        return boolean(cell)
    if spelling.kind == "object":
        return f"from_json({cell}, 'map<string,string>')"
    if spelling.kind == "text":
        return trimmed(cell)
    instant = timestamp(cell, "string", spelling)
    return instant if spelling.kind == "zoned time" else _wall_clock(instant)


def _wall_clock(instant: str) -> str:
    return f"({_EPOCH} + make_dt_interval(0, 0, 0, cast(unix_micros({instant}) as decimal(18, 0)) * 0.000001))"


def _with(value: str, body: str) -> str:
    """The body with `it` bound to the value, so that the value's SQL is not repeated."""
    return f"transform(array({value}), it -> {body})[0]"


def _iso(cell: str, spelling: Spelling) -> str:
    orders = {patterns.YEAR_FIRST: (1, 2, 3), patterns.DAY_THEN_NAME: (3, 2, 1), patterns.NAME_THEN_DAY: (3, 1, 2)}
    if spelling.day_first is not None:
        orders[patterns.YEAR_LAST] = (3, 2, 1) if spelling.day_first else (3, 1, 2)
    branches = []
    for pattern, order in orders.items():
        year, month, day, clock = (f"regexp_extract({cell}, r'^{pattern}$', {group})" for group in (*order, 4))
        if pattern in (patterns.DAY_THEN_NAME, patterns.NAME_THEN_DAY):
            month = f"cast(find_in_set(lower({month}), '{','.join(MONTHS)}') as string)"
        clock = _unless_empty(clock, "'0:00'")
        branches.append(f"when {matches(cell, pattern)} then concat({year}, '-', {month}, '-', {day}, ' ', {clock})")
    return f"case {' '.join(branches)} end"


def _zoned(iso: str) -> str:
    """The time on a 24-hour clock, with seconds and a zone, which is the one form that a cast reads safely."""
    pattern = r"^(\S+) ([0-9]+)(:[0-9]{2})(:[0-9]{2}(?:\.[0-9]+)?)?[ \u202f]*([AaPp][Mm]\b)? *([-+A-Za-z].*)?$"
    date, hour, minute, second, half, zone = (f"regexp_extract({iso}, r'{pattern}', {group})" for group in range(1, 7))
    hour = f"try_cast({hour} as int)"
    hour = f"case when {half} = '' then {hour} when {hour} <= 12 then {hour} % 12 + if(lower({half}) = 'pm', 12, 0) end"
    second, zone = _unless_empty(second, "':00'"), _unless_empty(zone, "'Z'")
    return f"concat({date}, ' ', cast({hour} as string), {minute}, {second}, {zone})"


def _counted_time(cell: str) -> str:
    """20260301, or a count since 1970 in whichever unit puts it between 1973 and 2103."""
    count, exact = f"try_cast({cell} as double)", f"try_cast({cell} as decimal(26, 6))"
    units = " ".join(
        f"when {count} >= {1e8 * per_second:e} and {count} <= {4.2e9 * per_second:e} "
        f"then timestamp_micros(try_cast({exact} * {1e6 / per_second:.3f} as bigint))"
        for per_second in (1, 1e3, 1e6, 1e9)
    )
    day = f"regexp_replace(cast(try_cast({count} as int) as string), '(....)(..)(..)', '$1-$2-$3 00:00:00Z')"
    is_day = f"{count} >= 19000101 and {count} <= 21001231"
    return f"case {units} when {is_day} then try_cast({day} as timestamp) end"
