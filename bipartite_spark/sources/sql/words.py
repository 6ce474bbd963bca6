"""The operators, functions and types of Spark SQL, sorted by what they tell `conditions` about their operands."""

from __future__ import annotations


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


PATTERNS = _words("like ilike rlike regexp")
ORDERS = _words("< <= > >= between")
COMPARISONS = PATTERNS | ORDERS | _words("= == != <> <=> in is")
ARITHMETIC = _words("+ - * / % div")
NOT_COLUMNS = _words("current_timestamp escape both leading trailing for")

# Functions, by what they take and give. Any other gets its columns as their type or head shows them.
ON_TEXTS = _words(
    "concat concat_ws contains startswith endswith instr locate replace find_in_set trim ltrim rtrim btrim"
)
ON_A_TEXT = _words(
    "lower upper lcase ucase initcap substr substring substring_index left right lpad rpad split split_part translate "
    "length len char_length character_length regexp_like regexp_extract regexp_replace regexp_substr regexp_count "
    "reverse md5 sha sha1 sha2 crc32 string get_json_object from_json to_number try_to_number"
)
ON_NUMBERS = _words("abs round bround floor ceil ceiling sqrt exp ln log log2 log10 pow power sign isnan try_divide")
REMAINDERS = _words("% div mod pmod")
CLOCK_PARTS = _words("year quarter month weekofyear day dayofmonth dayofweek dayofyear weekday hour minute second")
TIME_SHIFTS = _words(
    "date to_date date_add date_sub dateadd add_months last_day next_day trunc date_trunc timestampadd "
    "from_utc_timestamp to_utc_timestamp to_timestamp_ntz make_date"
)
UNIT_FIRST = _words("timestampadd timestampdiff timediff dateadd date_add datediff date_diff")
TO_INSTANT = _words("timestamp to_timestamp try_to_timestamp to_timestamp_ltz")
INSTANTS = _words("now current_timestamp timestamp_seconds timestamp_millis timestamp_micros")
TODAY = _words("current_date curdate")
COUNTS = _words("unix_timestamp to_unix_timestamp unix_seconds unix_millis unix_micros")
CHOICES = _words("coalesce nvl ifnull greatest least if")
AGGREGATES = _words("count count_if sum avg mean median min max percentile stddev row_number rank lag lead")
CASTS = _words("cast try_cast")
RESULTS = {
    "text": (ON_TEXTS | ON_A_TEXT | _words("date_format from_unixtime"))
    - _words("contains startswith endswith regexp_like split from_json"),
    "number": ON_NUMBERS - {"isnan"}
    | REMAINDERS
    | CLOCK_PARTS
    | COUNTS
    | _words("length len char_length character_length instr locate find_in_set regexp_count crc32")
    | _words("datediff date_diff size int bigint double float"),
    "time": TIME_SHIFTS | TO_INSTANT | INSTANTS | TODAY,
}
"""The functions whose result is known to be of each kind."""
TYPES = {
    "text": "string|varchar|char",
    "number": "(tiny|small|big)?int|integer|long|short|byte|float|real|double|dec|numeric",
    "time": "date|timestamp",
    "boolean": "boolean",
}
"""How the names of the Spark types of each kind begin."""
