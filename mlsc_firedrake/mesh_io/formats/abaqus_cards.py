"""Cuts an input file of Abaqus or CalculiX into cards: a keyword with its options and its rows of data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mlsc_firedrake.errors import InputError

from .abaqus_keywords import OPTIONS, check_keyword
from .includes import Line, include, lines_of

FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
MORE_OPTIONS = re.compile(r"\s*(?:[^*]*=|(?:GENERATE|INTERNAL|UNSORTED)\s*(?:,|$))", re.IGNORECASE)


class Card(NamedTuple):
    """Holds a keyword, in capitals and with its blanks as the ``spelling``, and its options and rows of data."""

    spelling: str
    options: dict[str, str]
    rows: list[list[str]]
    line: Line

    @property
    def keyword(self) -> str:
        return self.spelling.replace(" ", "")

    def option(self, name: str) -> str:
        """Return an option that the keyword must have."""
        if not self.options.get(name):
            raise InputError(f"*{self.spelling} lacks its option {name}=")
        return self.options[name]

    def words(self) -> list[str]:
        """Return all the data, without the empty fields."""
        return [word for row in self.rows for word in row if word]


def read_cards(path: Path) -> list[Card]:
    """Return the cards that make up the mesh, and refuse any other that is not harmless."""
    cards: list[Card] = []
    for line in _lines([path]):
        if line.text.startswith("*"):
            cards.append(_card(line))
        elif cards:  # what comes before the first keyword is a title
            fields = line.text.replace('"', "").rstrip(", ").split(",")
            cards[-1].rows.append([field.strip() for field in fields])
    for card in cards:
        if card.keyword == "SYSTEM" and not card.rows:  # that is the global one
            continue
        try:
            check_keyword(card.spelling, card.options)
        except InputError as error:
            raise InputError(f"{card.line.place}: {error}") from error
    return [card for card in cards if card.keyword in OPTIONS]


def _lines(chain: list[Path]) -> Iterator[Line]:
    """Yield the lines of the chain's last file, and of those that it includes."""
    for line in _joined_lines(chain[-1]):
        if not line.text.startswith("*"):
            yield line
            continue
        card = _card(line)
        if card.keyword == "INCLUDE":
            check_keyword(card.spelling, card.options)
        else:
            yield line
        if card.keyword == "INCLUDE" or (card.keyword in OPTIONS and "INPUT" in card.options):
            yield from _lines(include(card.option("INPUT"), chain))


def _joined_lines(path: Path) -> list[Line]:
    """Return the lines without comments, with each keyword and its options on one line."""
    lines: list[Line] = []
    is_open = False
    for line in lines_of(path):
        text = line.text.strip()
        if text.startswith("**"):
            continue
        if is_open and MORE_OPTIONS.match(text):
            line = lines.pop()
            text = line.text + text
        lines.append(Line(text, line.number, path))
        is_open = text.startswith("*") and text.endswith(",")
    return lines


def _card(line: Line) -> Card:
    """Read a keyword's line."""
    keyword, *fields = FIELD.findall(line.text)
    options = {}
    for field in filter(str.strip, fields):
        name, _, value = field.partition("=")
        option = "".join(name.upper().split())
        options[option] = value.strip().strip('"')
    spelling = " ".join(keyword[1:].upper().split())
    return Card(spelling, options, [], line)
