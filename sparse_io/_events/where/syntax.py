"""The text of a condition as a tree. Nothing in it is ever run.

condition  = all {"or" all}
all        = operand {"and" operand}
operand    = "not" operand | "(" condition ")" | comparison
comparison = column (sign value | ["not"] "in" (network | list) | "is" ["not"] "empty")
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sparse_io._errors import InvalidDataError, show
from sparse_io._events.where.values import Kind, Value, read_value

ORDERINGS = ("<", "<=", ">", ">=")
_DEEPEST = 50
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<text> '(?:[^']|'')*' | "(?:[^"]|"")*" | [\u2018\u201c][^\u2019\u201d]*[\u2019\u201d] )
    | (?P<name> `(?:[^`]|``)*` )
    | (?P<sign> [<>=!]= | <> | && | \|\| | [<>=!&|~()\[\]{},] )
    | (?P<word> \d{4}-\d\d-\d\d\ \d\d:[\d:.Z+-]+ | [^\s'"`\u2018\u201c<>=!&|()\[\]{},]+ )
    | (?P<unclosed> \S )
    )""",
    re.VERBOSE,
)
_SYNONYMS = {"=": "==", "<>": "!=", "!": "not", "~": "not"}
_SYNONYMS |= {"&": "and", "&&": "and", "|": "or", "||": "or"}
_KEYWORDS = ("and", "or", "not", "in", "is")
_EMPTY = ("empty", "null", "none", "nan")
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_EXAMPLE = "proto == 'tcp' and (port in [80, 443] or src not in 10.0.0.0/8)"


@dataclass(frozen=True)
class Comparison:
    """`sign` is one of the `ORDERINGS`, or "in" for a cell that matches any of the `values`."""

    column: str
    sign: str
    values: tuple[Value, ...]


@dataclass(frozen=True)
class Not:
    """The opposite of a condition."""

    operand: Condition


@dataclass(frozen=True)
class Junction:
    """Conditions of which all must hold, or else one."""

    needs_all: bool
    operands: tuple[Condition, ...]


Condition = Comparison | Not | Junction


def parse_condition(text: str) -> Condition:
    """Read the option `where`."""
    if not isinstance(text, str):
        raise InvalidDataError(f"where must be text, such as {_EXAMPLE}; got {show(text)}.")
    return _Parser(text).whole()


def comparisons(condition: Condition) -> Iterator[Comparison]:
    """All that a condition has, from left to right."""
    if isinstance(condition, Comparison):
        yield condition
    elif isinstance(condition, Not):
        yield from comparisons(condition.operand)
    else:
        for operand in condition.operands:
            yield from comparisons(operand)


def columns_of(condition: Condition) -> list[str]:
    """The columns that a condition reads."""
    names = []
    for each in comparisons(condition):
        names += [each.column, *(value.text for value in each.values if value.kind is Kind.COLUMN)]
    return list(dict.fromkeys(names))


class _Token(NamedTuple):
    """`kind` is "word", "text", "name", "end", or else the sign or keyword itself."""

    kind: str
    text: str
    position: int


def _tokens(text: str) -> Iterator[_Token]:
    for found in _TOKEN.finditer(text.rstrip()):
        kind = found.lastgroup or ""
        content, position = found[kind], found.start(kind)
        if kind in ("text", "name"):
            content = content[1:-1].replace(2 * content[0], content[0])
        elif kind == "sign" or content.lower() in _KEYWORDS:
            kind = _SYNONYMS.get(content, content.lower())
        yield _Token(kind, content, position)
    yield _Token("end", "", len(text))


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = list(_tokens(text))[::-1]
        self._depth = 0

    def whole(self) -> Condition:
        condition = self._any()
        self._expect("end", "'and' or 'or'", "Text with spaces needs quotes.")
        return condition

    def _any(self) -> Condition:
        return self._junction("or", self._all)

    def _all(self) -> Condition:
        return self._junction("and", self._operand)

    def _junction(self, keyword: str, read_operand: Callable[[], Condition]) -> Condition:
        operands = [read_operand()]
        while self._take(keyword):
            operands.append(read_operand())
        return Junction(keyword == "and", tuple(operands)) if len(operands) > 1 else operands[0]

    def _operand(self) -> Condition:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise InvalidDataError(f"where cannot nest more than {_DEEPEST} deep. Simplify it.")
        condition: Condition
        if self._take("not"):
            condition = Not(self._operand())
        elif self._take("("):
            condition = self._any()
            self._expect(")", "'and', 'or' or ')'")
        else:
            condition = self._comparison(self._column())
        self._depth -= 1
        return condition

    def _column(self) -> str:
        if quoted := self._take("name", "text"):
            return quoted.text
        words = [self._expect("word", "a column").text]
        while word := self._take("word"):
            words.append(word.text)
        return " ".join(words)

    def _comparison(self, column: str) -> Condition:
        if sign := self._take(*ORDERINGS):
            return Comparison(column, sign.kind, (self._bound(sign.kind),))
        if sign := self._take("==", "!="):
            other = self._take("name")
            is_negated = sign.kind == "!="
            values = [Value(Kind.COLUMN, other.text) if other else self._value()]
        elif self._take("is"):
            is_negated, values = bool(self._take("not")), [Value(Kind.EMPTY, "")]
            if self._tokens[-1].text.lower() not in _EMPTY:
                raise self._error("'empty'")
            self._tokens.pop()
        else:
            is_negated = bool(self._take("not"))
            hint = "A column's name with signs in it needs backticks, as in `cs(Host)`."
            self._expect("in", f"==, !=, <, <=, >, >=, in or is after {show(column)}", hint)
            values = self._members()
        comparison = Comparison(column, "in", tuple(values))
        return Not(comparison) if is_negated else comparison

    def _members(self) -> list[Value]:
        bracket = self._take(*_BRACKETS)
        if bracket is None:
            return [self._value_of([Kind.NETWORK], "a network, or a list in brackets")]
        closing, values = _BRACKETS[bracket.kind], [self._value()]
        while self._take(",") and self._tokens[-1].kind != closing:
            values.append(self._value())
        self._expect(closing, f"',' or '{closing}'")
        return values

    def _bound(self, sign: str) -> Value:
        wanted = f"a number, a time such as 2024-01-31 or a time of day after {sign}"
        return self._value_of([Kind.NUMBER, Kind.TIME, Kind.CLOCK], wanted, is_bound=True)

    def _value_of(self, kinds: list[Kind], wanted: str, is_bound: bool = False) -> Value:
        error = self._error(wanted, "The column comes first.")
        token = self._take("word", "text")
        value = token and read_value(token.text, token.kind == "text", is_bound)
        if value is None or value.kind not in kinds:
            raise error
        return value

    def _value(self) -> Value:
        token = self._take("text") or self._expect("word", "a value")
        if token.kind == "word" and token.text.lower() in _EMPTY:
            raise InvalidDataError(
                f"where cannot compare with {token.text}. For empty cells write 'is empty' or 'is "
                "not empty' after the column; for that text, put it in quotes."
            )
        if token.kind == "word" and "*" in token.text:
            raise InvalidDataError(
                f"where has no wildcards, as in {token.text}. For addresses write a network, such "
                "as 10.0.0.0/24; for that very text, put it in quotes."
            )
        return read_value(token.text, token.kind == "text")

    def _take(self, *kinds: str) -> _Token | None:
        return self._tokens.pop() if self._tokens[-1].kind in kinds else None

    def _expect(self, kind: str, wanted: str, hint: str = "") -> _Token:
        token = self._take(kind)
        if token is None:
            raise self._error(wanted, hint)
        return token

    def _error(self, wanted: str, hint: str = "") -> InvalidDataError:
        token = self._tokens[-1]
        rest = self._text[token.position : token.position + 40]
        found = {"end": "ends", "unclosed": "has a quote that is never closed"}.get(
            token.kind, f"has {show(rest)}"
        )
        advice = f"{hint} A condition looks like this: {_EXAMPLE}".lstrip()
        return InvalidDataError(
            f"where needs {wanted} at character {token.position + 1}, but {found}. {advice}"
        )
