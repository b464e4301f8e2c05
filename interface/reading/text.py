"""Delimited text. Its dialect and the extent of its records are found here, and pandas parses the cells."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.formula.words import PERHAPS_MISSING
from hazardry.core.limits import MAX_CELLS, check_count
from hazardry.reading.cells import is_data, marks
from hazardry.reading.columns import Cells, Reading, whole_if_possible
from hazardry.reading.layout import Grid

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = ("\t", ";", "|", ",")
"""In order of preference, since a comma may also be a decimal mark."""
TOO_MANY = "Keep only the rows and columns that you need."
_SAMPLE = 200
_BLOCK_BYTES = 2**20
_QUOTE, _NEWLINE, _SPACE, _ZERO = b'"\n 0'
_IDENTIFIER = re.compile(r"id$|^id|^no\b|^nr|num|^#|pat|subj|case|rec|row|obs|index|name|sample|code", re.IGNORECASE)
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class TextGrid(Grid):
    """The records of a delimited text file, held as UTF-8."""

    def __init__(self, content: bytes, name: str, encoding: str | None, delimiter: str | None) -> None:
        self._name, self._content = name, _as_utf8(content, name, encoding)
        if declared := re.match(rb'"?sep=(.)"?[;,]*(?=\n)', self._content, re.IGNORECASE):  # Excel's own hint
            delimiter, self._content = delimiter or declared[1].decode(), self._content[declared.end() :]
        delimiter = (
            {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter, delimiter)
            if isinstance(delimiter, str)
            else delimiter
        )
        if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
            raise DataError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
        self.delimiter = self._between = delimiter or _delimiter(self._content[:200_000].decode(errors="ignore"))
        self._starts_quoted = all(line.startswith(b'"') for line in self._content[:2000].split(b"\n", 2)[:2])
        if self.delimiter == " " or not self.delimiter.isascii():
            self._rewrite("\t")
        if not self._survey():
            self._rewrite(self._between)
            self._survey()

    def cells(self, record: int) -> list[Any]:
        try:
            return [cell.strip() for cell in next(_reader(self._raw(record).decode(), self._between))]
        except csv.Error as error:
            raise self._unreadable(self.lines[record], error) from error

    def mentioning(self, cells: list[Any]) -> Iterator[int]:
        words = re.findall(rb"\w+", " ".join(cells).encode())
        pattern = rb"\W+".join(words) or re.escape(max(cells, key=len).encode())
        return (int(self._starts.searchsorted(m.start(), "right")) - 1 for m in re.finditer(pattern, self._content))

    def columns(
        self, header: int, is_row: np.ndarray, reading: Reading, row_names: bool | None
    ) -> tuple[list[tuple[str, Any]], set[str]]:
        """Each name with its cells or, if they are plain, its numbers; and the decimal marks that those showed."""
        rows = np.flatnonzero(is_row).astype(np.int32)
        sample = [self.cells(i) for i in rows[:_SAMPLE]]
        names = [" ".join(name.split()) for name in self.cells(header)]
        names = [""] * self._has_row_names(names, rows, sample, row_names) + names
        self._check_widths(names, header, rows)
        width = min(len(names), int(self._widths[rows].max()))
        top = [[cells[j] if j < len(cells) else "" for cells in sample] for j in range(width)]
        quoted = self._last_quoted[:width] >= self._starts[rows[0]]
        quoted &= not quoted[[any(column) for column in top]].all()
        is_code = quoted | (self._last_padded[:width] >= self._starts[rows[0]])
        absent = PERHAPS_MISSING if reading.keep_default_na else frozenset([""])
        forms = [_plain_form(column, absent) for column in top]
        mark = reading.decimal or ("," if "," in forms and "." not in forms else ".")
        plain = [
            j for j in range(width) if forms[j] in ("whole", mark) and not is_code[j] and names[j] not in reading.types
        ]
        plain = [j for j in plain if not any("," in str(code) for code in reading.codes_for(names[j]))]  # such as 999,9
        inferred = plain + [j for j in range(width) if forms[j] == "words"]  # which is how pandas is quickest
        spellings = [spell(code) for code in absent for spell in (str.lower, str.upper, str.title)] + ["NaN"] * (
            "nan" in absent
        )
        as_text = {j: object for j in range(width) if j not in inferred}
        parsed = self._parse(rows, range(width), as_text, decimal=mark, na_values=dict.fromkeys(plain, spellings))
        # A column whose later cells are not like its first is read again, as text.
        if again := [j for j in inferred if not _is_as_expected(parsed[j], forms[j])]:
            parsed |= self._parse(rows, again, object)
        numeric, columns = set(plain) - set(again), list[Any]()
        for j, column in ((j, parsed.pop(j)) for j in range(width)):
            if j in numeric:
                columns.append(whole_if_possible(column.to_numpy()))
            elif reading.leaves_alone(names[j]) and _holds_identifiers(column, top[j]):
                columns.append(column.astype(str).array)
            else:
                columns.append(Cells.of(column, is_quoted=bool(quoted[j])))
        columns += [Cells([""], np.zeros(len(rows), dtype=np.int8))] * (len(names) - width)
        return list(zip(names, columns, strict=True)), {forms[j] for j in numeric} - {"whole"}

    def _parse(self, rows: np.ndarray, wanted: Any, dtype: Any, **options: Any) -> dict[int, pd.Series]:
        """Some columns of some records."""
        breaks = np.flatnonzero(self._stops[rows[:-1]] != self._starts[rows[1:]])
        source = io.BytesIO(self._content)
        source.seek(self._starts[rows[0]])
        width = int(self._widths[rows].max())
        if breaks.size or self._widths[rows[0]] < width:
            runs = zip(
                self._starts[rows[np.append(0, breaks + 1)]], self._stops[rows[np.append(breaks, -1)]], strict=True
            )
            ruler = self._between.join(map(str, range(width))).encode() + b"\n"  # pandas sizes the table by this line
            source = io.BytesIO(b"".join([ruler, *(memoryview(self._content)[start:stop] for start, stop in runs)]))
            options["header"] = 0
        options = {"header": None, "names": range(width), "usecols": list(wanted), "dtype": dtype, **_EXACT, **options}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                source, sep=self._between, nrows=len(rows), keep_default_na=False, skipinitialspace=True, **options
            )
        return dict(frame.items())

    def _survey(self) -> bool:
        """Find each record's extent and cells, and the last place where each column is quoted or padded with zeros.

        Returns False, instead, if some quote neither opens nor closes a cell as RFC 4180 has it.
        """
        content, between = self._content, ord(self._between)
        is_blank, borders = np.zeros((2, 256), dtype=bool)
        is_blank[list({_SPACE, _QUOTE, 9} - {between})] = borders[[between, _NEWLINE, _QUOTE]] = True
        found, last = [np.zeros((5, 0), dtype=np.int32)], np.full((2, 1), -1)
        start, line, n_cells = 0, 1, 0
        while start < len(content):
            stop = content.find(b"\n", start + _BLOCK_BYTES) + 1 or len(content)
            has_quotes = content.find(b'"', start, stop) >= 0
            is_open = has_quotes and content.count(b'"', start, stop) % 2
            while is_open:  # a block ends with a record
                if stop == len(content):
                    return False
                end, stop = stop, content.find(b"\n", stop) + 1
                is_open ^= content.count(b'"', end, stop) % 2
            block = np.frombuffer(content, np.uint8, stop - start, start)
            ends = np.flatnonzero((block == between) | (block == _NEWLINE))
            if has_quotes:
                newlines = np.flatnonzero(block == _NEWLINE)
                quotes = np.flatnonzero(block == _QUOTE)
                if not (borders[block[quotes[::2] - 1]].all() and borders[block[quotes[1::2] + 1]].all()):
                    return False
                ends = ends[~np.logical_xor.accumulate(block == _QUOTE)[ends]]
            check_count(f"cells in {self._name}", n_cells := n_cells + len(ends), MAX_CELLS, TOO_MANY)
            closing = np.flatnonzero(block.take(ends) == _NEWLINE)  # the last cell of each record
            opening, begins = np.append(0, closing[:-1] + 1), np.append(0, ends[:-1] + 1)
            starts, widths, first = begins[opening], closing - opening + 1, block.take(begins)
            blank = np.flatnonzero(first <= _QUOTE)
            in_quotes, blank = blank[first[blank] == _QUOTE], blank[is_blank[first[blank]]]
            while blank.size:  # move on to the text of each cell
                begins[blank] += 1
                first[blank] = block[begins[blank]]
                blank = blank[is_blank[first[blank]]]
            zeros = np.flatnonzero(first == _ZERO)
            last = np.pad(last, [(0, 0), (0, max(widths.max() - last.shape[1], 0))], constant_values=-1)
            for place, cells in zip(last, (in_quotes, zeros[block[begins[zeros] + 1] - _ZERO < 10]), strict=True):
                np.maximum.at(place, cells - opening[closing.searchsorted(cells)], start + begins[cells])
            sizes = widths - np.bincount(closing.searchsorted(np.flatnonzero(begins == ends)), minlength=len(widths))
            lines = line + (newlines.searchsorted(starts) if has_quotes else np.arange(len(starts)))
            records = np.array([start + starts, start + ends[closing] + 1, lines, widths, sizes], dtype=np.int32)
            found.append(records if sizes.all() else records[:, sizes > 0])
            start, line = stop, line + len(newlines if has_quotes else starts)
        self._starts, self._stops, self.lines, self._widths, self.sizes = np.hstack(found)
        self._last_quoted, self._last_padded = last
        return True

    def _rewrite(self, between: str) -> None:
        """Write the records again, strictly, each on the line where it was."""
        text, rewritten, line = self._content.decode(), io.StringIO(), 1
        lines, reader = text.split("\n"), _reader(text, self.delimiter)
        writer = csv.writer(rewritten, delimiter=between, lineterminator="\n")
        try:
            for record in reader:
                if reader.line_num > line and any(c.count(self.delimiter) >= max(len(record) - 1, 2) for c in record):
                    self._check_quotes("\n".join(lines[line - 1 : reader.line_num]))
                writer.writerow(record)
                line = reader.line_num + 1
        except csv.Error as error:
            raise self._unreadable(line, error) from error
        self._content, self._between = rewritten.getvalue().encode(), between

    def _check_quotes(self, record: str) -> None:
        if not re.fullmatch(
            r'(?:[^"]|(?<![^{0} ])"(?:[^"]|"")*+"(?![^{0} ]))*+'.format(re.escape(self.delimiter)), record
        ):
            raise csv.Error("a quoted cell swallows the next lines")

    def _raw(self, record: int) -> bytes:
        return self._content[self._starts[record] : self._stops[record]]

    def _unreadable(self, line: int, error: Exception) -> DataError:
        return DataError(f"Line {line} of {self._name} cannot be read: {error}. Is a quote left open?")

    def _has_row_names(self, names: list[str], rows: np.ndarray, sample: list[list[str]], given: bool | None) -> bool:
        """Whether each row starts with a cell that the header has no place for, as R's `write.table` has it."""
        if given is not None or (self._widths[rows] != len(names) + 1).any():
            return bool(given)
        first = [cells[0] for cells in sample]
        counts_up = first == [str(i + 1) for i in range(len(first))]
        is_quoted = self._starts_quoted and len(set(first)) == len(first)
        if any(cells[-1] for cells in sample):
            return is_quoted or (counts_up and self.delimiter in "\t ")
        if _IDENTIFIER.search(names[0]) or not (is_quoted or counts_up):
            return False
        if is_quoted and all(map(str.isdigit, first)) and not self._raw(rows[0]).count(b'"') >= 2 * len(names):
            return True
        message = f"Each row ends in an empty cell more than the header has. If {listing(first, 2)} are not values of"
        warn(ReadingWarning, f"{message} {names[0]!r} but the names of rows, give row_names=True.")
        return False

    def _check_widths(self, names: list[str], header: int, rows: np.ndarray) -> None:
        widths = self._widths[rows]
        for i in rows[widths > len(names)]:
            if self._raw(i).split(self._between.encode(), len(names))[-1].strip(b"\n" + self._between.encode()) and any(
                self.cells(i)[len(names) :]
            ):
                raise DataError(
                    f"Line {self.lines[i]} has {self._widths[i]} cells, but the header on line {self.lines[header]} "
                    f"has {len(names)}. Is there a stray delimiter, or a decimal comma without quotes?"
                    + " If each row starts with its name, give row_names=True."
                    * bool((widths == len(names) + 1).all())
                )
        named = max((j for j, name in enumerate(names) if name), default=0) + 1
        if short := self.lines[rows[widths < named]].tolist():
            if len(short) in (1, len(rows)) or self.delimiter == " ":  # between spaces, any cell may be the lost one
                raise DataError(
                    f"Line {short[0]} has fewer cells than the header's {named}. Is the file cut off, or a cell lost?"
                )
            message = f"Lines {listing(short)} have fewer cells than the header. Their last cells count as empty."
            warn(ReadingWarning, message)
        for i in rows[np.diff(self.lines, append=self.lines[-1] + 2)[rows] > 1][:10_000]:
            parts = self._raw(i).splitlines()
            if len(parts) > 1 and {part.count(self._between.encode()) for part in parts} == {len(names) - 1}:
                message = f"A quoted cell on line {self.lines[i]} runs over lines that look like rows of their own."
                return warn(ReadingWarning, f"{message} Is a quote left open?")


def _plain_form(sample: list[str], absent: frozenset[str]) -> str:
    """What the top of a column holds: "words", "whole" numbers, numbers that show the mark "." or ",", or "other"."""
    present = [key for key in map(str.casefold, sample) if key not in absent]
    if any(not marks(key) and key not in ("true", "false") for key in present):
        return "words"
    if not all(re.fullmatch(r"-?[0-9]+(?:[.,][0-9]+)?(?:e[+-]?[0-9]+)?|inf", key) for key in present):
        return "other"
    shown = {fit for fit in map(marks, present) if len(fit) == 1}
    return min(shown) if len(shown) == 1 else "whole" if all(c.lstrip("-").isdigit() for c in sample) else "other"


def _is_as_expected(column: pd.Series, form: str) -> bool:
    if form == "words":
        return pd.api.types.infer_dtype(column, skipna=False) == "string"
    return column.dtype == np.int64 and column.max() < 10**15 if form == "whole" else column.dtype == np.float64


def _holds_identifiers(column: pd.Series, sample: list[str]) -> bool:
    """Whether all cells are like P-001 or 0001, and so need not be looked at one by one."""
    start = re.match(r"[A-Za-z]+|(?=0[0-9]+$)", sample[0])
    if start is None or 2 * len(set(sample)) < len(sample):
        return False
    return column.str.fullmatch(f"{start[0]}[0-9A-Z_-]*[0-9]" if start[0] else "[0-9]+").all()


def _reader(text: str, delimiter: str) -> Any:
    lines = io.StringIO(text, newline="")
    trimmed = (line.strip(" \t\n") + "\n" for line in lines) if delimiter == " " else lines
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _delimiter(top: str) -> str:
    """The one that parts most lines evenly and, of those that tie, lays bare the most numbers. Else runs of spaces."""

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            records = [record for record in islice(_reader(top, delimiter), _SAMPLE) if len(record) > 1]
        except csv.Error:
            return -1, 0
        widths = Counter(map(len, records))
        ragged = len(records) * (delimiter not in ", ")  # others do not turn up in every line by accident
        return max([ragged, *widths.values()]), sum(is_data(c.strip()) for record in records[:20] for c in record[:50])

    best, lines = max(_DELIMITERS, key=merit), [line for line in top.split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]
    is_spaced = all(" " in line.strip() for line in lines[:-1]) and 2 * merit(best)[0] < len(lines) <= 2 * merit(" ")[0]
    return " " if is_spaced and merit(" ")[1] > merit(best)[1] else best


def tidy(text: str) -> str:
    """Text with composed accents, plain spaces and no invisible characters."""
    for invisible in "\ufeff\u200b\u200e\u200f\u2060\u00ad":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def _as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """Tidy UTF-8 in which every line ends with a line feed."""
    if encoding is not None or not content.isascii() or 0 in content[:2000]:
        content = tidy(_decode(content, name, encoding)).encode(errors="replace")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.rstrip(b"\x1a")
    for start in range(0, len(content), _BLOCK_BYTES):
        block = np.frombuffer(content, np.uint8, offset=start)[:_BLOCK_BYTES]
        if block.min() < 9 or (block - 14).min() < 18:  # control characters, other than tabs and ends of lines
            line = content.count(b"\n", 0, start + int(np.argmax((block < 9) | (block - 14 < 18)))) + 1
            raise DataError(f"{name} is not a text table: line {line} holds binary data.")
    return content if content.endswith(b"\n") else content + b"\n"


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    marked = next((found for mark, found in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise DataError(f"{encoding!r} is not a text encoding. Try 'utf-8', 'cp1252' or 'cp1250'.") from error
    except UnicodeDecodeError as error:
        number = content.count(b"\n", 0, error.start) + 1
        # Western text has isolated accents. Longer runs of high bytes are another script, or partly UTF-8.
        foreign = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", content)
        if encoding or marked or foreign:
            raise DataError(
                f"Line {number} of {name} is not {error.encoding} text. Give the file's encoding=, such as "
                "'cp1252', 'cp1251' or 'shift_jis', or save it as UTF-8."
            ) from error
        line = content.split(b"\n")[number - 1].decode("cp1252").strip()[:80]
        warn(
            ReadingWarning,
            f"{name} is not UTF-8, so it was read as Windows-1252. "
            f"If line {number}, {line!r}, looks wrong, give encoding=.",
        )
        return content.decode("cp1252")
