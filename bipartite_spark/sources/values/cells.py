"""SQL that reads a cell as text, an id, a number or a truth value. `times` does the same for times.

Each function takes the SQL of a cell and returns SQL, which gives null for what it cannot read and never raises. It
means the same on Spark, with ANSI on or off, and on Sail. Plain cells take a first branch that is cheap.

`table` and `sql.conditions` call these.
"""

from __future__ import annotations

from bipartite_spark.sources.values import spelling as patterns
from bipartite_spark.sources.values.spelling import BLANKS, GROUPING, Spelling

INTEGERS = ("tinyint", "smallint", "int", "bigint")
FLOATS = {"float": 2**24, "double": 2**53}
"""The floating types, with the size from which each cannot tell whole numbers apart."""


def is_number(kind: str) -> bool:
    """Whether a Spark type, such as `decimal(10,2)`, is numeric."""
    return kind in INTEGERS or kind in FLOATS or kind.startswith("decimal")


def literal(text: str) -> str:
    """Any text as a constant that no setting of the SQL parser can read differently."""
    return f"cast(X'{text.encode().hex()}' as string)"


def matches(text: str, pattern: str) -> str:
    """Whether the whole text matches a regular expression."""
    return rf"({text} rlike r'^(?:{pattern})\z')"


def trimmed(cell: str) -> str:
    """The text without surrounding blanks, or null if nothing else is there."""
    return unless_empty(stripped(cell), "null")


def stripped(cell: str) -> str:
    """The text without surrounding blanks."""
    return f"btrim({cell}, {literal(BLANKS)})"


def unless_empty(text: str, otherwise: str) -> str:
    """The text, or `otherwise` where it is empty."""
    # Spark 4 plans nullif and between through a costly rewrite, so neither is used to read cells.
    return f"if({text} = '', {otherwise}, {text})"


def text(cell: str, kind: str) -> str:
    """The same text for the same value, whichever Spark type (`kind`) other than a timestamp holds it."""
    if kind == "string":
        return trimmed(cell)
    if kind in FLOATS:
        # The engines switch to an exponent at different sizes, and write it differently.
        shortest = f"cast(nanvl({cell}, cast(null as {kind})) as string)"
        fixed = text(f"try_cast({shortest} as decimal(38, 22))", "decimal")
        exponent = rf"regexp_replace({shortest}, r'(?:\.0)?[eE]', 'E')"
        is_moderate = f"abs({cell}) >= 1e-5 and abs({cell}) < 1e16"
        return f"coalesce({whole(cell, FLOATS[kind])}, if({is_moderate}, {fixed}, {exponent}))"
    if kind.startswith("decimal"):
        plain = f"if({cell} = 0, '0', cast({cell} as string))"
        return rf"regexp_replace({plain}, r'\.0+$|(\.[0-9]*[1-9])0+$', '$1')"
    return f"hex({cell})" if kind == "binary" else f"cast({cell} as string)"


def whole(value: str, bound: int) -> str:
    """A float as the digits of the whole number that it is, if that is below `bound`."""
    return f"if(abs({value}) < {bound} and {value} = rint({value}), cast(try_cast({value} as bigint) as string), null)"


def label(cell: str, spelling: Spelling) -> str:
    """Text as a label. Among whole numbers 2.0 is 2, but among versions it stays as it is."""
    if not spelling.whole_numbers:
        return trimmed(cell)
    bare = stripped(cell)
    return f"if({matches(bare, _whole_float(spelling))}, regexp_replace({bare}, '[.,]0+$', ''), {trimmed(cell)})"


def identifier(cell: str, spelling: Spelling) -> str:
    """Text as an id. One that was saved as a float is the whole number, or null if its digits may be lost."""
    value = f"try_cast(replace({stripped(cell)}, ',', '.') as double)"
    return f"if({is_saved_float(cell, spelling)}, {whole(value, FLOATS['double'])}, {trimmed(cell)})"


def is_saved_float(cell: str, spelling: Spelling) -> str:
    """Whether the text is like 7.0 or 1.2E7, as programs write whole numbers that they hold as floats."""
    marked = " or ".join(f"contains({cell}, '{mark}')" for mark in ".,+")
    return f"(({marked}) and {matches(stripped(cell), f'{_whole_float(spelling)}|{patterns.SCIENTIFIC}')})"


def is_rounded(cell: str) -> str:
    """Whether a saved float was rounded for display, as a spreadsheet's 1.23457E+15 or printf's 1.23457e+06."""
    exponent = rf"try_cast(regexp_extract({cell}, r'[.,][0-9]{{4,}}e\+([0-9]+)', 1) as int)"
    return f"(contains({cell}, 'E+') or {exponent} > length(regexp_extract({cell}, '[.,]([0-9]+)', 1)))"


def _whole_float(spelling: Spelling) -> str:
    return patterns.WHOLE_FLOAT if spelling.whole_floats else patterns.PLAINLY_WHOLE_FLOAT


def number(cell: str, kind: str, spelling: Spelling) -> str:
    """A finite double. True and false are 1 and 0."""
    return _spelled_number(cell, spelling) if kind == "string" else _finite(f"try_cast({cell} as double)")


def doubtful_number(cell: str, spelling: Spelling) -> str:
    """Whether the cell is like 1,234 where nothing says which mark that is."""
    if not spelling.doubtful:
        return "false"
    marked = " or ".join(f"contains({cell}, '{mark}')" for mark in spelling.doubtful)
    pattern = rf"[-+\u2212]?[1-9][0-9]{{0,2}}[{spelling.doubtful}][0-9]{{3}}"
    return f"(({marked}) and {matches(_bare(cell, spelling), pattern)})"


def _finite(value: str) -> str:
    # Spark ranks NaN above infinity.
    return f"if(abs({value}) < double('inf'), {value}, null)"


def _bare(cell: str, spelling: Spelling) -> str:
    return stripped(f"replace({cell}, {literal(spelling.unit)}, '')" if spelling.unit else cell)


def _spelled_number(cell: str, spelling: Spelling) -> str:
    bare, group = _bare(cell, spelling), "," if spelling.decimal == "." else "."
    digits = f"translate(regexp_replace({bare}, r'[{group}{GROUPING}]', ''), {literal(',−')}, '.-')"
    scale = f" / if(contains({cell}, '%'), 100, 1)" if spelling.unit == "%" else ""
    finite = _finite(f"try_cast({digits} as double)")
    # Most cells are short and plain, and are read without a pattern. Spark's own cast also takes 1d, NaN and 0x1p3.
    signs = "0123456789-" + ("." if spelling.decimal == "." and "." not in spelling.doubtful else "")
    return f"""case
        when octet_length({cell}) < 30 and btrim({cell}, '{signs}') = '' then try_cast({cell} as double)
        when {doubtful_number(cell, spelling)} then null
        when {matches(bare, patterns.NUMBER[spelling.decimal])} then {finite}{scale}
        when {matches(bare, "(?i:true)")} then 1D when {matches(bare, "(?i:false)")} then 0D end"""


def boolean(text: str) -> str:
    """Text as true or false, in the words that Spark's own cast takes."""
    bare = stripped(text)
    true, false = matches(bare, r"(?i:t|true|y|yes|1(\.0+)?)"), matches(bare, r"(?i:f|false|n|no|0(\.0+)?)")
    return f"(case when {true} then 1 when {false} then 0 end = 1)"
