"""A user's SQL condition (`where`, `any`), rewritten so that it means the same on every format, engine and session.

Left to the engine, the type of a column of text would be one guess for the whole SQL, and text would be compared with
numbers and times by rules that vary with the engine, with ANSI mode and with the session's zone. So each mention of a
column is replaced by SQL that reads it as that mention needs: as text in `sku like '12%'`, as a number in
`amount > 0`, as a time in UTC in `day >= '2026-03-01'`. Where it needs nothing, the column's type or head decides.

The `edges` stage calls `compile_condition`, and `expressions` does the same for numbers. `syntax` parses the text, and
`words` says what each operator takes.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time

from pyspark.errors import PySparkException
from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.values import parse_moment
from bipartite_spark.sources import table as columns
from bipartite_spark.sources.sql import words
from bipartite_spark.sources.sql.syntax import Node, as_typed, descendants, parse, position, split, tokens
from bipartite_spark.sources.table import SourceColumn, SourceTable
from bipartite_spark.sources.validation import ValidationRule
from bipartite_spark.sources.values import cells, times
from bipartite_spark.sources.values.spelling import PLACEHOLDER, Spelling

Nodes = Sequence[Node]
Reading = str | None
"""How to read an operand: "text", "number", "exact" (a number, to its last digit), "boolean", "time" (a wall clock in
UTC) or "instant". None leaves it to the column."""


_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DAY = re.compile(r"\s*\d{4}-\d\d?-\d\d?(\s*$|[T ]+\d)")
_SHORT_TIME = re.compile(r"(\d{4})(?:-(\d\d?))?(?:-(\d\d?))?(?:[T ]+(\d\d?)(?::(\d\d?))?(.*))?")
_REMEDY = "Write a Spark SQL condition on the source's columns, with backticks around odd names."


@dataclass(frozen=True)
class CompiledCondition:
    """A user's condition or expression, ready to be evaluated on its table's frame."""

    value: Column
    rules: list[ValidationRule]
    """Against the cells that it cannot read, which would otherwise pass for null."""
    inputs: list[Column]
    """The stored cells that it reads."""
    can_fail: bool
    """Whether it divides or calls a function, and so might raise an error on some row."""


def compile_condition(table: SourceTable, sql: str, where: str) -> CompiledCondition:
    """Rewrite a user's condition for a table, and have the engine check it. No row is read.

    Args:
        table: The source whose columns the condition names.
        sql: A boolean expression in Spark SQL.
        where: The setting that holds it, for messages.

    Raises:
        InputError: If the condition is not valid.
    """
    return compile_sql(table, sql, where, "boolean", _REMEDY)


def compile_sql(table: SourceTable, sql: str, where: str, result: str, remedy: str) -> CompiledCondition:
    """As `compile_condition`, for SQL whose `result` is a "boolean" or a "number". `remedy` is for invalid SQL."""
    try:
        nodes = parse(sql)
    except ValueError as error:
        raise InputError(Fault(where, f"is not valid SQL: {error}", remedy, example=sql)) from None
    rewriter = _Rewriter(table, where, nodes, remedy, in_doubles=result == "number")
    try:
        # Without parentheses, a stray last word would pass for an alias.
        value = F.expr(f"({rewriter.expression(nodes, result)})")
        # Spark Connect analyses only when asked, and Sail checks types only when it plans.
        table.frame.where(value if result == "boolean" else value.isNull()).select(F.lit(1)).limit(0).collect()
    except PySparkException as error:
        unknown = next(iter(rewriter.unknown.values()), None) if _names_no_column(error) else None
        reason, remedy = (unknown.problem, unknown.remedy) if unknown else (_invalid(table, sql, result, error), remedy)
        raise InputError(Fault(where, f"is not valid SQL: {reason}", remedy, example=sql)) from None
    inputs = [F.expr(cell.sql) for cell in rewriter.cells.values() if cell and not cell.kind.startswith("map")]
    return CompiledCondition(value, list(rewriter.rules.values()), inputs, _can_fail(nodes))


def names_in(sql: str) -> Iterator[str]:
    """Every name by which a condition may mean a column."""
    for node in tokens(sql):
        if node.kind == "name":
            yield from (str(node.path[0]), ".".join(map(str, node.path)))


def engine_reason(error: BaseException) -> str:
    """The gist of an engine's error, without its stack, its plan and its advice on settings."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    line = next((line for line in lines if re.search(r"\[[A-Z_.]{8,}\] ", line)), lines[0])
    line = re.sub(r"^.*?\[[A-Z_.]{8,}\] |^invalid argument: |^Error during planning: ", "", line)
    return re.split(r" SQLSTATE|\. (?:Use|Correct|If necessary) |; line \d| expected '", line)[0].rstrip(".;")[:300]


def _names_no_column(error: BaseException) -> bool:
    return "UNRESOLVED_COLUMN" in str(error) or "cannot resolve attribute" in str(error)


def _invalid(table: SourceTable, sql: str, result: str, error: BaseException) -> str:
    """The engine's reason, if possible about the condition as it was typed, in which the user can find the place."""
    try:
        _ = (table.frame.where(F.expr(sql)) if result == "boolean" else table.frame.select(F.expr(sql))).schema
    except PySparkException as plainer:
        error = plainer
    return engine_reason(error)


class _Rewriter:
    """Walks the tree of one condition and writes its SQL, collecting the rules of the cells that it reads."""

    def __init__(self, table: SourceTable, where: str, nodes: Nodes, remedy: str, *, in_doubles: bool) -> None:
        self._table, self._where, self._remedy, self._in_doubles = table, where, remedy, in_doubles
        self._variables = _lambda_variables(nodes)
        self._tolerant = False
        self.cells: dict[str, SourceColumn | None] = {}
        self.rules: dict[str, ValidationRule] = {}
        self.unknown: dict[str, Fault] = {}

    def expression(self, nodes: Nodes, reading: Reading) -> str:
        """Any expression. `reading` is how its value is used."""
        if not nodes or position(nodes, ["select"]) is not None:
            return as_typed(nodes)
        if (arrow := position(nodes, ["->"])) is not None:
            return f"{as_typed(nodes[: arrow + 1])} {self.expression(nodes[arrow + 1 :], None)}"
        for connective in ("or", "and"):
            if len(parts := split(nodes, connective)) > 1:
                return self._connected(parts, connective)
        if nodes[0].is_one_of("not", "!"):
            return f"not ({self.expression(nodes[1:], 'boolean')})"
        if (at := position(nodes, words.COMPARISONS)) is not None:
            return self._comparison(nodes, at)
        if len(nodes) == 1:
            return self._node(nodes[0], reading)
        return self._operation(nodes)

    def _connected(self, parts: Sequence[Nodes], connective: str) -> str:
        written = [self.expression(part, "boolean") for part in parts]
        guarded = list(written)
        for at in (at for at in range(1, len(parts)) if _can_fail(parts[at], risky_only=True)):
            # Spark stops at the part that decides, as in `n > 0 and sum / n > 5`. Sail computes every part.
            undecided = "is not false" if connective == "and" else "is not true"
            guarded[at] = _only_if(f"({f' {connective} '.join(written[:at])}) {undecided}", written[at])
        return f" {connective} ".join(guarded)

    def _comparison(self, nodes: Nodes, at: int) -> str:
        operator, left, right = nodes[at].text, nodes[:at], nodes[at + 1 :]
        if left and left[-1].is_one_of("not"):
            left, written = left[:-1], f"not {operator}"
        else:
            written = operator
        if operator in words.PATTERNS and len(right) == 1 and right[0].text.lower() in ("any", "some", "all"):
            # Sail has no `like any`.
            tests = [self._comparison([*nodes[: at + 1], *pattern], at) for pattern in split(right[0].children, ",")]
            return f"({(' and ' if right[0].text.lower() == 'all' else ' or ').join(tests)})"
        if operator in words.PATTERNS:
            return f"{self.expression(left, 'text')} {written} {self._each(right, 'text')}"
        if operator == "is":
            if (source := position(right, ["from"])) is None:
                tested = self._presence(left) if as_typed(right[-1:]) == "null" else self.expression(left, "boolean")
                return f"{tested} is {as_typed(right)}"
            written, right = f"is {as_typed(right[: source + 1])}", right[source + 1 :]
        is_list = operator == "in" and bool(_members(right))
        others = _members(right) if is_list else split(right, "and")
        if operator in ("in", "=", "==", "!=", "<>") and len(_members(left)) > 1 and all(map(_members, others)):
            negated = written in ("not in", "!=", "<>")
            return f"{'not ' if negated else ''}({self._equals_a_tuple(left, others)})"
        reading = self._common_reading([left, *others], ordered=operator in words.ORDERS, direct=True)
        values = [self.expression(other, reading) for other in others]
        listed = f"({', '.join(values)})" if is_list else " and ".join(values)
        return f"{self.expression(left, reading)} {written} {listed}"

    def _equals_a_tuple(self, left: Nodes, others: Sequence[Nodes]) -> str:
        """`(a, b) in ((1, 'x'), (2, 'y'))` member by member, since each has a type of its own."""
        tests = []
        for other in others:
            if len(_members(other)) != len(_members(left)):
                raise self._refuse("is not valid SQL: it compares tuples of different lengths", self._remedy)
            pairs = zip(_members(left), _members(other), strict=True)
            tests.append(" and ".join(self.expression([*a, Node("symbol", "="), *b], "boolean") for a, b in pairs))
        return " or ".join(tests)

    def _presence(self, nodes: Nodes) -> str:
        """What `is null` tests. Among numbers or times, N/A may or may not be meant as null, so it is refused."""
        cell = self._lone_cell(nodes)
        if cell is None or cell.kind != "string":
            return cell.sql if cell else self.expression(nodes, None)
        if cell.spelling.kind in ("number", "boolean", "time"):
            problem = "has placeholders, which SQL does not take for null"
            remedy = "Empty those cells, or state the placeholder in the source: options: {nullValue: NA}."
            broken = cells.matches(cells.stripped(cell.sql), PLACEHOLDER)
            self._add([columns.cell_rule(self._where, cell, problem, remedy, broken)])
        return self._column(cell, "text")

    def _operation(self, nodes: Nodes) -> str:
        """Operands joined by operators that are neither comparisons nor logic."""
        kind = self._kind(nodes)
        if kind == "number" and position(nodes, words.REMAINDERS) is not None:
            return self._each(nodes, "exact")
        if kind == "number" and self._in_doubles:
            return self._arithmetic(nodes)
        if kind == "time" and any(node.kind == "interval" for node in nodes):
            return self._each(nodes, "time")
        return self._each(nodes, kind if kind in ("text", "number") else None)

    def _arithmetic(self, nodes: Nodes) -> str:
        """Sums, products and quotients in doubles, since the engines differ on overflow and on a division by 0."""
        operators = [node.text for node in nodes if node.is_one_of(*words.ARITHMETIC)]
        written, divides = [], False
        for operand, operator in zip(split(nodes, *words.ARITHMETIC), [*operators, ""], strict=True):
            if operand:
                value = f"cast({self._each(operand, 'number')} as double)"
                written.append(f"nullif({value}, 0d)" if divides else value)
            # A sign may stand between the `/` and the divisor.
            divides = operator == "/" or (divides and not operand)
            written.append(operator)
        return " ".join(written)

    def _each(self, nodes: Nodes, reading: Reading) -> str:
        """The nodes one by one. A name after a dot or `::` is a field or a type, and one before `::` is cast."""
        written = []
        for at, node in enumerate(nodes):
            if at and nodes[at - 1].is_one_of(".", "::"):
                written.append(as_typed([node]))
            elif at + 2 < len(nodes) and nodes[at + 1].is_one_of("::"):
                written.append(self._node(node, "text" if _type_kind(nodes[at + 2 :]) == "text" else None))
            else:
                written.append(self._node(node, reading))
        return " ".join(written)

    def _node(self, node: Node, reading: Reading) -> str:
        if cell := self._lone_cell([node]):
            return self._column(cell, reading)
        if node.kind == "name" and node.text.lower() in words.TODAY | {"current_timestamp"}:
            return self._call(node.text.lower(), [], None)
        if node.kind == "time" or (node.kind == "string" and reading in ("time", "instant")):
            return self._time_constant(node, reading)
        if node.kind == "string" and reading in ("number", "exact"):
            if not _PLAIN_NUMBER.fullmatch(node.content):
                raise self._refuse(f"uses {node.text} as a number", "Write a number as 1234.5, without quotes.")
            return f"({node.content})"
        if node.kind == "string" and reading == "boolean" and node.content.lower() in ("true", "false"):
            return node.content
        if node.kind == "case":
            return self._case(node, reading)
        if node.kind != "group" or _is_query(node):
            return as_typed([node])
        written = self._call(node.text.lower(), split(node.children, ",") if node.children else [], reading)
        # Without ANSI, Spark would compare the text 0.5 with 0 as a whole number.
        return f"cast({written} as double)" if reading == "number" and self._kind([node]) == "text" else written

    def _case(self, node: Node, reading: Reading) -> str:
        subject, branches = _branches(node)
        results = [nodes for word, nodes in branches if word != "when"]
        tests = [nodes for word, nodes in branches if word == "when"]
        tested = self._common_reading([subject, *tests]) if subject else "boolean"
        reading = reading or self._common_reading(results)
        written = [f"{word} {self.expression(part, tested if word == 'when' else reading)}" for word, part in branches]
        if reading == "boolean":
            written = [re.sub(r"^(then|else) (.*)", r"\1 cast(\2 as int)", part, flags=re.S) for part in written]
        whole = f"case {self.expression(subject, tested)} {' '.join(written)} end"
        return f"({whole} = 1)" if reading == "boolean" else whole

    def _call(self, name: str, arguments: Sequence[Nodes], reading: Reading) -> str:
        """A function call or, without a name, parentheses."""
        if name in words.AGGREGATES:
            raise self._refuse(f"is not valid SQL: `{name}` is over many rows, and this is about one", self._remedy)
        if name.startswith("try_") and not self._tolerant:
            self._tolerant = True
            call = self._call(name, arguments, reading)
            self._tolerant = False
            return call
        if name in words.CASTS and len(arguments) > 0 and (at := position(arguments[0], ["as"])) is not None:
            target = ", ".join(map(as_typed, [arguments[0][at + 1 :], *arguments[1:]]))
            return self._cast(name, arguments[0][:at], target)
        if name == "extract" and len(arguments) == 1:
            return f"extract({as_typed(arguments[0][:2])} {self.expression(arguments[0][2:], 'time')})"
        if name in words.UNIT_FIRST and len(arguments) == 3:
            return f"{name}({as_typed(arguments[0])}, {', '.join(self.expression(a, None) for a in arguments[1:])})"
        if name == "array_contains" and len(arguments) == 2 and as_typed(arguments[0]).lower().startswith("array("):
            listed = Node("group", "", arguments[0][0].children)
            return f"({self.expression([*arguments[1], Node('symbol', 'in'), listed], 'boolean')})"
        if name == "if" and len(arguments) == 3:
            keywords = [Node("symbol", word) for word in ("when", "then", "else")]
            branches = [node for word, part in zip(keywords, arguments, strict=True) for node in (word, *part)]
            return self._case(Node("case", "", branches), reading)
        if (zoneless := self._zoneless(name, arguments)) is not None:
            return zoneless
        first, rest = self._argument_readings(name, arguments, reading)
        written = [
            self._each(part, rest if at else first)
            if position(part, ["from"]) is not None and name in words.ON_TEXTS | words.ON_A_TEXT
            else self.expression(part, rest if at else first)
            for at, part in enumerate(arguments)
        ]
        return f"{name}({', '.join(written)})"

    def _argument_readings(self, name: str, arguments: Sequence[Nodes], reading: Reading) -> tuple[Reading, Reading]:
        """How a function reads its first argument, and how the others."""
        if name in words.CHOICES or name == "nullif":
            own = self._common_reading(arguments, ordered=name in ("greatest", "least"))
            reading = own if name == "nullif" else reading or own
        elif name in ("to_date", "to_timestamp_ntz") and len(arguments) == 2:
            return self._formatted(arguments[0]), None
        elif name in words.CLOCK_PARTS | (words.TIME_SHIFTS - {"date_trunc", "make_date"}) | {"date_format"}:
            return "time", None
        elif name in ("date_trunc", "date_part"):
            return None, "time"
        elif name in words.ON_A_TEXT:
            return "text", None
        elif name:
            takes = {
                "text": words.ON_TEXTS,
                "number": words.ON_NUMBERS,
                "exact": words.REMAINDERS,
                "time": ("datediff", "date_diff"),
            }
            reading = next((each for each, names in takes.items() if name in names), None)
        return reading, reading

    def _zoneless(self, name: str, arguments: Sequence[Nodes]) -> str | None:
        """A call that would consult the session's zone, as it is in UTC. None for any other call."""
        if name in words.TODAY:
            return f"cast({times.wall_clock('current_timestamp()')} as date)"
        if name in words.INSTANTS:
            return times.wall_clock(f"{name}({', '.join(self.expression(part, 'number') for part in arguments)})")
        if not 0 < len(arguments) < 3 or name not in words.TO_INSTANT | words.COUNTS | {"from_unixtime"}:
            return None
        value, *form = arguments
        if name == "from_unixtime":
            clock = times.wall_clock(f"timestamp_seconds({self.expression(value, 'number')})")
            return f"date_format({clock}, {as_typed(form[0]) if form else repr('yyyy-MM-dd HH:mm:ss')})"
        if form:
            function = "try_to_timestamp" if name.startswith("try_") else "to_timestamp"
            parsed = f"{function}({self.expression(value, self._formatted(value))}, {as_typed(form[0])})"
            has_zone = re.search("[XxZzVO]", as_typed(form[0]))
            clock = times.wall_clock(parsed) if has_zone else f"cast(cast({parsed} as string) as timestamp_ntz)"
        else:
            clock = self._cast("try_cast" if name.startswith("try_") else "cast", value, "timestamp")
        if name in words.TO_INSTANT:
            return clock
        return f"{'unix_seconds' if name.endswith('timestamp') else name}({times.from_wall_clock(clock)})"

    def _formatted(self, value: Nodes) -> Reading:
        """How to read what is to be parsed with a format of the user's."""
        cell = self._lone_cell(value)
        return None if cell is None or cell.kind in times.TYPES else "text"

    def _cast(self, function: str, value: Nodes, target: str) -> str:
        wanted, kind = _type_kind(parse(target)), self._kind(value)
        if wanted == "time" and target.lower() != "date":
            if kind == "number":
                return times.wall_clock(f"{function}({self.expression(value, 'number')} as timestamp)")
            return f"{function}({self.expression(value, 'time')} as timestamp_ntz)"
        if wanted == "number" and kind == "time":
            moment = times.from_wall_clock(f"cast({self.expression(value, 'time')} as timestamp_ntz)")
            return f"{function}(unix_micros({moment}) / 1e6 as {target})"
        return f"{function}({self.expression(value, wanted if wanted in ('text', 'time') else None)} as {target})"

    def _common_reading(self, operands: Sequence[Nodes], *, ordered: bool = False, direct: bool = False) -> Reading:
        """The one way to read operands that are compared with each other, or that stand in for each other.

        Args:
            operands: Each as its nodes.
            ordered: Whether their order matters, and not only whether they are equal.
            direct: Whether they are those of one comparison, whose result is the only thing that is used.
        """
        leaves = [leaf for operand in operands for leaf in _alternatives(operand)]
        quoted = [leaf[0].content for leaf in leaves if len(leaf) == 1 and leaf[0].kind == "string"]
        stored = [self._lone_cell(leaf) for leaf in leaves]
        kinds = [self._kind(leaf) for leaf in leaves]
        # A column of text can be read in any way, so its head only hints. The other operands are what they are.
        hinted = {kind for kind, cell in zip(kinds, stored, strict=True) if cell and cell.kind == "string"}
        fixed = {kind for kind, cell in zip(kinds, stored, strict=True) if not (cell and cell.kind == "string")}
        days = bool(quoted) and all(map(_DAY.match, quoted))

        is_time = "time" in fixed or ("time" in hinted and (ordered or days or (not quoted and hinted == {"time"})))
        if is_time or (days and any(stored) and (ordered or "number" in fixed)):
            # Instants need no conversion of a stored timestamp, so the engine can still skip files by them.
            plain = all(
                len(nodes) == 1 and (nodes[0].kind in ("string", "time") or self._is_instant(nodes))
                for nodes in operands
            )
            return "instant" if direct and plain else "time"
        if "boolean" in fixed and "number" not in fixed:
            return "boolean"
        if "number" in fixed and (ordered or all(map(_PLAIN_NUMBER.fullmatch, quoted))):
            long = any(re.fullmatch(r"-? ?\d{16,}[lL]?", as_typed(leaf)) for leaf in leaves)
            return "exact" if long or ("text" in hinted and any(c and c.kind == "bigint" for c in stored)) else "number"
        if hinted == {"boolean"} and all(text.lower() in ("true", "false") for text in quoted):
            return "boolean"
        if ordered and "number" in hinted:
            return "number"
        return "text" if quoted or "text" in fixed | hinted or len(hinted) > 1 else None

    def _is_instant(self, nodes: Nodes) -> bool:
        cell = self._lone_cell(nodes)
        return cell is not None and cell.kind not in ("date", "timestamp_ntz")

    def _kind(self, nodes: Nodes) -> str | None:
        """What an operand is when nothing is asked of it, as far as can be told. Quoted text could be anything."""
        if cell := self._lone_cell(nodes):
            return cell.spelling.kind if cell.kind == "string" else _type_kind([Node("name", cell.kind)])
        if len(nodes) != 1:
            return self._operation_kind(nodes)
        node, name = nodes[0], nodes[0].text.lower()
        if node.kind in ("number", "boolean", "time"):
            return node.kind
        if node.kind == "name":
            return "time" if name in words.TODAY | {"current_timestamp"} else None
        if (alternatives := _alternatives(nodes)) != [nodes]:
            return self._common_reading(alternatives) or next(filter(None, map(self._kind, alternatives)), None)
        if node.kind != "group":
            return None
        if name == "nullif":
            return self._common_reading(split(node.children, ",")) or self._kind(split(node.children, ",")[0])
        if name in words.CASTS:
            return _type_kind(split(node.children, "as")[-1])
        return next((kind for kind in ("number", "time", "text") if name in words.RESULTS[kind]), None)

    def _operation_kind(self, nodes: Nodes) -> str | None:
        if position(nodes, words.COMPARISONS | {"and", "or", "not"}) is not None:
            return "boolean"
        if position(nodes, ["||"]) is not None:
            return "text"
        if position(nodes, words.ARITHMETIC) is None:
            return _type_kind(nodes[2:]) if len(nodes) == 3 and nodes[1].is_one_of("::") else None
        moments = sum(self._kind([node]) == "time" for node in nodes)
        if moments > 1:
            return None
        return "time" if moments or any(node.kind == "interval" for node in nodes) else "number"

    def _column(self, cell: SourceColumn, reading: Reading) -> str:
        """The SQL of a column in a reading."""
        is_text = cell.kind == "string"
        reading = reading or (cell.spelling.kind if is_text else "time" if cell.kind == "timestamp" else None)
        if reading == "object":
            return f"from_json({cell.sql}, 'map<string,string>')"
        if reading == "text" and is_text:
            return cell.sql if cell.spelling.kind == "text" else cells.trimmed(cell.sql)
        if reading == "text" and cell.kind in times.TYPES:
            return f"cast({self._column(cell, 'time')} as string)"
        if reading == "text" and (cells.is_number(cell.kind) or cell.kind == "boolean"):
            return cells.text(cell.sql, cell.kind)
        if reading in ("number", "exact") and cell.kind == "boolean":
            return f"cast({cell.sql} as int)"
        if reading in ("number", "exact") and is_text:
            exact = reading == "exact" and cell.spelling.kind != "number"
            value, rules = (columns.exact_number_sql if exact else columns.number_sql)(cell, self._where)
        elif reading == "boolean" and (is_text or cells.is_number(cell.kind)):
            value, rules = columns.boolean_sql(cell, self._where)
        elif reading in ("time", "instant") and cell.kind not in ("date", "timestamp_ntz", "void"):
            value, rules = columns.instant_sql(cell, self._where)
            value, rules = times.wall_clock(value) if reading == "time" else value, rules * (cell.kind != "timestamp")
        else:
            return cell.sql
        # try_cast and its kin ask for null in place of an unreadable cell. An ambiguous one is still refused.
        self._add(rules[1:] if self._tolerant else rules)
        return f"({value})"

    def _time_constant(self, node: Node, reading: Reading) -> str:
        try:
            moment = _moment(node.content)
        except ValueError as error:
            remedy = "Write it as '2026-03-01', '2026-03-01 09:30:00' or '2026-03-01T09:30:00+01:00'."
            raise self._refuse(f"uses {node.text} as a time, which {error}", remedy) from None
        clock = moment.replace(tzinfo=None).isoformat(" ")
        if reading == "instant":
            return f"timestamp '{clock}Z'"
        is_day = moment.time() == time() and not node.text.lower().startswith("timestamp")
        return f"date '{moment.date()}'" if is_day else f"timestamp_ntz '{clock}'"

    def _lone_cell(self, nodes: Nodes) -> SourceColumn | None:
        """The column or nested key that the nodes are, if they are nothing else."""
        if len(nodes) != 1 or nodes[0].kind != "name":
            return None
        if nodes[0].text not in self.cells:
            self.cells[nodes[0].text] = self._resolve(nodes[0])
        return self.cells[nodes[0].text]

    def _resolve(self, node: Node) -> SourceColumn | None:
        name, *keys = node.path
        dotted = ".".join(map(str, node.path))
        if str(name).lower() in self._variables:
            return None
        if not self._table.matching(str(name)):
            if self._table.matching(dotted):
                name, keys = dotted, []
            elif node.text.lower() in words.TODAY | words.NOT_COLUMNS:
                return None
        try:
            cell = self._table.find(str(name), self._where)
        except InputError as error:
            self.unknown[node.text] = error.faults[0]
            return None
        for key in keys:
            if not cell.kind.startswith(("struct", "map", "array")):
                return self._json_key(cell, keys[keys.index(key) :], dotted)
            if cell.kind.startswith("map"):
                sql = f"try_element_at({cell.sql}, {key if isinstance(key, int) else cells.literal(key)})"
            else:
                sql = f"{cell.sql}[{key}]" if isinstance(key, int) else f"{cell.sql}.`{key.replace('`', '``')}`"
            cell = replace(cell, name=dotted, sql=sql, kind=self._table.frame.selectExpr(f"{sql} as v").dtypes[0][1])
        return cell

    def _json_key(self, cell: SourceColumn, keys: Sequence[str | int], name: str) -> SourceColumn:
        if cell.kind != "string" or cell.spelling.kind not in ("object", "text"):
            raise self._refuse(f"asks for `{name}`, but column `{cell.name}` holds no nested keys", self._remedy)
        if re.search("['\"]", name):
            raise self._refuse(f"asks for `{name}`, but a nested key cannot hold a quote", self._remedy)
        path = "".join(f"[{key}]" if isinstance(key, int) else f"['{key}']" for key in keys)
        if cell.spelling.kind == "text":
            problem, remedy = "has values that are not JSON objects", "Correct them, or name the column alone."
            broken = rf"not {cell.sql} rlike r'^\s*([\[{{]|$)'"
            self._add([columns.cell_rule(self._where, cell, problem, remedy, broken)])
        spelling = Spelling(day_first=cell.spelling.day_first)
        return SourceColumn(name, f'get_json_object({cell.sql}, r"${path}")', "string", spelling)

    def _add(self, rules: Sequence[ValidationRule]) -> None:
        self.rules |= {rule.problem: rule for rule in rules}

    def _refuse(self, problem: str, remedy: str) -> InputError:
        return InputError(Fault(self._where, problem, remedy))


def _only_if(guard: str, condition: str) -> str:
    """The condition, computed only on the rows that pass the guard. Sail would turn a boolean `case` into an `and`."""
    return f"(case when {guard} then cast({condition} as int) end = 1)"


def _can_fail(nodes: Nodes, *, risky_only: bool = False) -> bool:
    """Whether there is a division or a call. `risky_only` passes over the calls that take any value."""
    safe = {""} | (
        words.ON_TEXTS | words.CHOICES | words.CLOCK_PARTS | {"lower", "upper", "length"} if risky_only else set()
    )
    return any(
        node.is_one_of("/", "%", "div", "::", "[") or (node.kind == "group" and node.text.lower() not in safe)
        for node in descendants(nodes)
    )


def _members(nodes: Nodes) -> Sequence[Nodes]:
    """What a list in parentheses holds. Nothing, for anything else."""
    is_list = len(nodes) == 1 and nodes[0].kind == "group" and not nodes[0].text and not _is_query(nodes[0])
    return split(nodes[0].children, ",") if is_list else []


def _is_query(node: Node) -> bool:
    return position(node.children, ["select"]) is not None


def _type_kind(nodes: Nodes) -> str | None:
    """Whether a Spark type is text, a number, a time or a boolean."""
    name = nodes[0].text.lower() if nodes else ""
    return next((kind for kind, types in words.TYPES.items() if re.match(f"({types})(?!erval)", name)), None)


def _lambda_variables(nodes: Nodes) -> set[str]:
    lists = [nodes, *(node.children for node in descendants(nodes))]
    heads = [run[at - 1] for run in lists for at, node in enumerate(run) if at and node.is_one_of("->")]
    return {node.text.lower() for node in descendants(heads) if node.kind == "name"}


def _branches(case: Node) -> tuple[Nodes, list[tuple[str, Nodes]]]:
    """What follows `case`, and then each `when`, `then` and `else` with what follows it."""
    subject, *parts = split(case.children, "when", "then", "else")
    keywords = [node.text for node in case.children if node.is_one_of("when", "then", "else")]
    return subject, list(zip(keywords, parts, strict=True))


def _alternatives(nodes: Nodes) -> list[Nodes]:
    """The operands of which this one takes the value, as the arguments of `coalesce`; or else itself."""
    parts: Sequence[Nodes] = []
    if len(nodes) == 1 and nodes[0].kind == "case":
        parts = [part for word, part in _branches(nodes[0])[1] if word != "when"]
    elif len(nodes) == 1 and nodes[0].kind == "group" and not _is_query(nodes[0]):
        name, arguments = nodes[0].text.lower(), split(nodes[0].children, ",")
        if name in words.CHOICES or (not name and len(arguments) == 1):
            parts = arguments[1:] if name == "if" else arguments
    return [leaf for part in parts for leaf in _alternatives(part)] or [nodes]


def _moment(text: str) -> datetime:
    """A time in a condition. Spark lets its last parts and its leading zeros be left out."""
    if match := _SHORT_TIME.fullmatch(text.strip()):
        year, month, day, hour, minute, rest = match.groups("")
        rest = re.sub(r" *(UTC|GMT)$", "Z", rest)
        text = f"{year}-{month or 1:0>2}-{day or 1:0>2} {hour:0>2}:{minute:0>2}{rest}"
    return parse_moment(text)
