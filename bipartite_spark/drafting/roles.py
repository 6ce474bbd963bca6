"""Which table and which column is which, as a pure function of their profiles.

`find_roles` guesses only where one answer is clearly the likeliest. Otherwise it names the candidates, and the user
answers with `--use ROLE=NAME`.
"""

from __future__ import annotations

import shlex
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from bipartite_spark.drafting import names
from bipartite_spark.drafting.names import denotes, mentions
from bipartite_spark.drafting.profiles import ColumnProfile, TableProfile
from bipartite_spark.errors import Fault, InputError
from bipartite_spark.report.formatting import listing
from bipartite_spark.settings.limits import LIMITS
from bipartite_spark.settings.messages import nearest

Answers = Mapping[str, str]
"""What the user said with `--use`, by role."""
ROLES = ("log", "outcome_unit", "diversion_unit", "time", "amount", "treatment", "control", "experiment", "market")
NONE = "none"
"""The answer that there is no such column."""

_FEWEST_UNITS = 8
_LEAST_OVERLAP, _CLEAR_LEAD = 0.5, 0.8
_NOT_IDS = names.AMOUNT | names.PRICE | names.QUANTITY | names.CALENDAR
Named = TypeVar("Named", ColumnProfile, TableProfile)


@dataclass(frozen=True)
class Keyed:
    """A table, and its column of outcome units or of diversion units."""

    table: TableProfile
    unit: ColumnProfile


@dataclass(frozen=True)
class Events(Keyed):
    """A table with a row for each event of an outcome unit.

    Attributes:
        time: When it happened. Only the log may be without one.
        amount: The columns whose product is its amount: none, one, or a quantity and a price.
    """

    time: ColumnProfile | None = None
    amount: tuple[ColumnProfile, ...] = ()


@dataclass(frozen=True)
class Arms(Keyed):
    """The assignment, with its column of arms and any column of the time at which an arm began."""

    arm: ColumnProfile
    time: ColumnProfile | None = None


@dataclass(frozen=True)
class Roles:
    """What each file is.

    Attributes:
        log: The rows that link outcome units to diversion units.
        diversion_unit: Its column of diversion units.
        assignment: None before a test is drawn.
        events: Further events of outcome units, such as tickets.
        outcome_units: Tables with a row for each outcome unit.
        diversion_units: Tables with a row for each diversion unit, such as products.
        unused: Tables that are none of these.
    """

    log: Events
    diversion_unit: ColumnProfile
    assignment: Arms | None = None
    events: tuple[Events, ...] = ()
    outcome_units: tuple[Keyed, ...] = ()
    diversion_units: tuple[Keyed, ...] = ()
    unused: tuple[TableProfile, ...] = ()


def parse_answers(given: Iterable[str]) -> dict[str, str]:
    """Read the values of `--use`. An `InputError` names any that is not ROLE=NAME."""
    answers = {}
    for text in given:
        role, _, name = text.partition("=")
        if role not in ROLES or not name:
            remedy = f"{nearest(role, ROLES)}The roles are {', '.join(ROLES)}."
            raise InputError(Fault("--use", "must be ROLE=NAME", remedy, example=text))
        answers[role] = name
    return answers


def ask(role: str, problem: str, candidates: Sequence[str]) -> InputError:
    """The error that names the candidates for a role, and says how to choose."""
    if not candidates:
        return InputError(Fault(role, problem, f"Name it with --use {role}=NAME."))
    listed = listing([f"`{name}`" for name in candidates], 12)
    remedy = f"The candidates are {listed}. Say which, as in --use {shlex.quote(f'{role}={candidates[0]}')}."
    return InputError(Fault(role, problem, remedy))


def named(role: str, name: str, among: Sequence[Named]) -> list[Named]:
    """The columns or tables that an answer names. An `InputError` lists them all if there is none."""
    found = [each for each in among if name in (each.name, getattr(each, "path", None))]
    found = found or [each for each in among if names.words(each.name) == names.words(name)]
    if not found:
        raise ask(role, f"`{name}` is not among those that it could be", [*dict.fromkeys(each.name for each in among)])
    return found


def find_roles(tables: Sequence[TableProfile], answers: Answers) -> Roles:
    """Work out what each table is, and which of its columns mean what.

    Raises:
        InputError: If something that settings need is missing, or could be one of several.
    """
    assignment = _assignment(tables, answers)
    for role in () if assignment else answers.keys() & {"control", "experiment"}:
        raise InputError(
            Fault(role, "has no use, since there is no assignment", "Name its arms: --use treatment=NAME.")
        )
    for name in answers["time"].split(",") if "time" in answers else ():
        named("time", name, [column for table in tables for column in table.columns if column.first])
    others = [table for table in tables if not (assignment and table is assignment[0])]
    log = _log(others, answers)
    others.remove(log)
    if assignment:
        key, diversion_unit = _assigned_units(*assignment, log, answers)
        arms = Arms(assignment[0], key, assignment[1], _time(assignment[0], answers, names.NOT_AN_ENTRY))
    else:
        arms, diversion_unit = None, _side("diversion_unit", log, names.SELLER, None, others, answers)
    # A test may also treat buyers, and measure sellers.
    measured = names.SELLER if denotes(diversion_unit.name, names.BUYER) else names.BUYER
    outcome_unit = _side("outcome_unit", log, measured, diversion_unit, others, answers)
    time = _time(log, answers)
    roles = Roles(Events(log, outcome_unit, time, _amount(log, answers) if time else ()), diversion_unit, arms)
    for table in others:
        roles = _with_table(roles, table, answers)
    return roles


def _preferring(candidates: Sequence[Named], *tests: Callable[[Named], object]) -> list[Named]:
    """The candidates that pass each test in turn. A test that none passes is skipped."""
    kept = list(candidates)
    for test in tests:
        kept = list(filter(test, kept)) or kept
    return kept


def _only(role: str, candidates: Sequence[Named], problem: str) -> Named:
    if len(candidates) != 1:
        raise ask(role, problem, [each.name for each in candidates])
    return candidates[0]


def _ids(table: TableProfile) -> list[ColumnProfile]:
    """The columns that could name units."""

    def could(column: ColumnProfile) -> bool:
        is_named = denotes(column.name, names.BUYER | names.SELLER) or names.is_id(column.name)
        is_measure = column.is_numeric and mentions(column.name, _NOT_IDS | names.EARLIER)
        return column.distinct > 1 if is_named else column.distinct >= _FEWEST_UNITS and not is_measure

    return list(filter(could, table.columns))


def _overlap(one: ColumnProfile, other: ColumnProfile) -> float:
    """From 0 to 2, how surely two columns name the same units. Like names count for 1, given a value in common."""
    shares = one.share_in(other), other.share_in(one)
    if names.are_alike(one.name, other.name) and max(shares):
        return 1 + sum(shares) / 2
    sides = [{side for side in (names.BUYER, names.SELLER, names.ORDER) if denotes(c.name, side)} for c in (one, other)]
    if max(shares) < _LEAST_OVERLAP or (all(sides) and sides[0] != sides[1]):
        return 0.0
    # Any short run of whole numbers lies within a longer one, so the smaller share is what tells them apart.
    is_run = one.is_numeric and other.is_numeric and not (all(sides) or min(shares) >= _LEAST_OVERLAP)
    return sum(shares) / 2 if not is_run else min(shares)


def _assignment(tables: Sequence[TableProfile], answers: Answers) -> tuple[TableProfile, ColumnProfile] | None:
    """The table of the assignment and its column of arms, if there is one."""
    homes = {column: table for table in tables for column in table.columns if 1 < len(column.labels) <= LIMITS["arms"]}
    if answer := answers.get("treatment"):
        found = [] if answer == NONE else named("treatment", answer, list(homes))
    else:
        found = _arm_columns(homes)
    if not found:
        return None
    found = _preferring(found, lambda column: not _links_two_sides(homes[column]))
    if len(paths := [*dict.fromkeys(homes[column].name for column in found)]) > 1:
        raise InputError(Fault("assignment", f"could be any of {listing(paths)}", "Give only one of these files."))
    arm = _only("treatment", found, f"several columns of {paths[0]} could hold the arm")
    if len(tables) == 1 or _links_two_sides(homes[arm]):
        problem = f"the arm `{arm.name}` is a column of {paths[0]}, and there is no assignment apart from a log"
        remedy = (
            "A log lacks the units that had no event. Give the log and a table with a row for each unit in the test, "
            "or --use treatment=none to plan a test."
        )
        raise InputError(Fault("assignment", problem, remedy))
    return homes[arm], arm


def _arm_columns(homes: Mapping[ColumnProfile, TableProfile]) -> list[ColumnProfile]:
    def has_control(column: ColumnProfile) -> bool:
        return any(mentions(label, {"control", "holdout"}) for label in column.labels)

    def may_be(column: ColumnProfile) -> bool:
        return denotes(column.name, names.MAYBE_ARM)

    def is_flag(column: ColumnProfile) -> bool:
        return len(column.labels) == 2 and any(label.casefold() in names.CONTROL for label in column.labels)

    # A product's category may be `PEST CONTROL`.
    sure = [
        column
        for column in homes
        if denotes(column.name, names.ARM) or (has_control(column) and (may_be(column) or len(column.labels) <= 4))
    ]
    by_file = [column for column, table in homes.items() if mentions(table.stem, names.ASSIGNMENT)]
    if found := sure or by_file:
        return _preferring(found, lambda column: denotes(column.name, names.ARM), may_be, has_control, is_flag)
    doubtful = [
        column
        for column, table in homes.items()
        if not _links_two_sides(table) and (may_be(column) or (is_flag(column) and len(table.columns) <= 3))
    ]
    if doubtful:
        problem = "nothing says whether a column is the arm of a test, or there is `none` yet"
        raise ask("treatment", problem, [*(column.name for column in doubtful), NONE])
    return []


def _links_two_sides(table: TableProfile) -> bool:
    return all(any(denotes(column.name, side) for column in _ids(table)) for side in (names.BUYER, names.SELLER))


def _log(tables: Sequence[TableProfile], answers: Answers) -> TableProfile:
    if "log" in answers:
        return _only("log", named("log", answers["log"], tables), "several files have that name, so give its path")
    able = [table for table in tables if sum(not column.is_key for column in _ids(table)) > 1]
    if not (able := able or list(filter(_links_two_sides, tables))):
        remedy = "Give a log with a row for each order or visit, or name it with --use log=FILE."
        raise InputError(Fault("log", "no file has two columns of ids, such as a buyer and a seller", remedy))
    found = _preferring(
        able,
        _links_two_sides,
        lambda table: any(column.first for column in table.columns),
        lambda table: _amounts(table, names.AMOUNT | names.PRICE),
    )
    if found[1:] and len({tuple(column.name for column in table.columns) for table in found}) == 1:
        problem = f"{listing([table.name for table in found])} have the same columns"
        remedy = "If they are parts of one log, give their folder, or a glob in quotes. If not, --use log=FILE."
        raise InputError(Fault("log", problem, remedy))
    return _only("log", found, "several files could be the log whose rows link the two sides")


def _assigned_units(
    table: TableProfile, arm: ColumnProfile, log: TableProfile, answers: Answers
) -> tuple[ColumnProfile, ColumnProfile]:
    """The assignment's column of diversion units, and the log's."""
    keys, ids = [column for column in _ids(table) if column is not arm], _ids(log)
    if "diversion_unit" in answers:
        ids = named("diversion_unit", answers["diversion_unit"], log.columns)
    # Its clusters or categories may be in the log too, but only its units are nearly as many as its rows.
    most = max((key.distinct for key in keys), default=0)
    scores = {(key, own): _overlap(key, own) for key in keys if 2 * key.distinct > most for own in ids}
    if not any(scores.values()):
        problem = f"no column of {table.name} has the ids of a column of {log.name}"
        shown = [listing([f"`{column.name}`" for column in columns]) or "nothing" for columns in (keys, ids)]
        remedy = f"The first has {shown[0]}, and the second {shown[1]}. Check that both spell their ids alike."
        raise InputError(Fault("diversion_unit", problem, remedy))
    least = _CLEAR_LEAD * max(scores.values())
    best = sorted((pair for pair in scores if scores[pair] >= least), key=scores.__getitem__)
    problem = f"the ids in {table.name} match several columns of {log.name}"
    own = _only("diversion_unit", [*dict.fromkeys(own for _, own in best)], problem)
    return best[-1][0], own


def _side(
    role: str,
    log: TableProfile,
    vocabulary: Collection[str],
    other_side: ColumnProfile | None,
    tables: Sequence[TableProfile],
    answers: Answers,
) -> ColumnProfile:
    """The log's column of the units of one side."""
    if role in answers:
        return named(role, answers[role], [each for each in log.columns if each.sample and each is not other_side])[0]
    keys = [column for table in tables for column in _ids(table) if column.is_key]
    ids = [column for column in _ids(log) if column is not other_side and not denotes(column.name, names.ORDER)]
    ids = [column for column in ids if column.name != answers.get("outcome_unit")]
    found = [column for column in ids if denotes(column.name, vocabulary)]
    if not found and other_side:
        found = [column for column in ids if not column.is_key and not denotes(column.name, names.SELLER)]
        found = found if len(found) == 1 else []
    found = _preferring(found, lambda column: any(_overlap(column, key) >= _LEAST_OVERLAP for key in keys))
    meaning = "who is measured" if other_side else "what is treated"
    if not found:
        raise ask(role, f"nothing says which column of {log.name} is {meaning}", [column.name for column in ids])
    return _only(role, found, f"several columns of {log.name} could be {meaning}")


def _time(table: TableProfile, answers: Answers, never: Collection[str] = ()) -> ColumnProfile | None:
    """The column of each row's time. The answer may list several, with commas, for several tables."""
    times = [column for column in table.columns if column.first]
    given = [names.words(name) for name in answers["time"].split(",")] if "time" in answers else []
    said = [column for column in times if names.words(column.name) in given]
    times = [column for column in times if not mentions(column.name, never)]
    if said or not times:
        return next(iter(said), None)
    found = _preferring(
        times,
        lambda column: not mentions(column.name, names.OTHER_TIME),
        lambda column: mentions(column.name, names.EVENT_TIME),
    )
    if len({(column.first.date(), column.last.date()) for column in found if column.first and column.last}) == 1:
        # A date beside its own timestamp.
        twins = _preferring(found, lambda column: column.last and f"{column.last:%H%M%S}" != "000000")
        found = twins if len(twins) == 1 else found
    return _only("time", found, f"several columns of {table.name} could be the time of a row")


def _amounts(table: TableProfile, vocabulary: Collection[str]) -> list[ColumnProfile]:
    return [
        column
        for column in table.columns
        if column.is_numeric and denotes(column.name, vocabulary) and not mentions(column.name, names.NOT_AN_AMOUNT)
    ]


def _amount(table: TableProfile, answers: Answers) -> tuple[ColumnProfile, ...]:
    if answer := answers.get("amount"):
        numbers = [column for column in table.columns if column.is_numeric]
        factors = [answer] if any(column.name == answer for column in numbers) else answer.split("*")
        return () if answer == NONE else tuple(named("amount", name.strip(), numbers)[0] for name in factors)
    amounts, prices, quantities = (_amounts(table, kind) for kind in (names.AMOUNT, names.PRICE, names.QUANTITY))
    amounts += [price for price in prices if mentions(price.name, {"total", "line", "extended"})]
    products = [(quantity, price) for quantity in quantities for price in prices if price not in amounts]
    # Beside a quantity and a price, an order's total is usually repeated on each of its lines.
    own = [(amount,) for amount in amounts if not (products and mentions(amount.name, names.ORDER))]
    found: Sequence[tuple[ColumnProfile, ...]] = own or products or [(price,) for price in prices]
    if found[1:]:
        spelled = ["*".join(column.name for column in factors) for factors in found]
        raise ask("amount", f"several columns of {table.name} could be the amount", spelled)
    return next(iter(found), ())


def _with_table(roles: Roles, table: TableProfile, answers: Answers) -> Roles:
    """The roles with one more table, which is told by the units that it shares with the log."""

    def match(unit: ColumnProfile) -> tuple[float, ColumnProfile | None]:
        scored = [(_overlap(column, unit), column) for column in _ids(table)]
        score, column = max(scored, key=lambda pair: pair[0], default=(0.0, None))
        return score, column if score >= _LEAST_OVERLAP else None

    (of_buyers, buyer), (of_sellers, seller) = match(roles.log.unit), match(roles.diversion_unit)
    if buyer is seller and buyer is not None:
        buyer, seller = (buyer if of_buyers > of_sellers else None), (seller if of_sellers > of_buyers else None)
    if seller and seller.is_key and (not buyer or of_sellers > of_buyers):
        return replace(roles, diversion_units=(*roles.diversion_units, Keyed(table, seller)))
    has_events = any(column.first for column in table.columns) and mentions(table.stem, names.UNWANTED)
    if buyer and buyer.is_key and not has_events:
        return replace(roles, outcome_units=(*roles.outcome_units, Keyed(table, buyer)))
    if buyer and (time := _time(table, answers)):
        # Where the log has no time, it is only the graph, and the amount that the user names is here.
        amount = _amount(table, answers if roles.log.time is None and not roles.events else {})
        return replace(roles, events=(*roles.events, Events(table, buyer, time, amount)))
    return replace(roles, unused=(*roles.unused, table))
