"""Which format a file has, and those whose columns come typed: Parquet, Arrow, Stata, SPSS and SAS."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tempfile
import warnings
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.formula.words import MISSING, TRUTHS
from hazardry.core.limits import MAX_CELLS, MAX_FILE_BYTES, check_count
from hazardry.core.tables import as_dates, as_frame, is_beyond_floats
from hazardry.core.times import as_written
from hazardry.reading.columns import RawColumn, Reading
from hazardry.reading.epochs import by_format
from hazardry.reading.text import NAME_THE_ENCODING, TOO_MANY, tidy

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Arrow": rb"ARROW1\0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_FOREIGN = {
    "an R data file": rb"RD[XAB][23]\n|X\n\0\0\0",
    "a PDF document": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3",
    "an Access database": rb"\0\x01\0\0Standard ",
    "an HDF5 or NetCDF file, such as a saved fit": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a MATLAB file": rb"MATLAB \d",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a 7-Zip, RAR, tar or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]|\x28\xb5\x2f\xfd",
    "a web page or an XML file": rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))",
    "a JSON file": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:',
}
_ZIPPED = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
    "word/document.xml": "a Word document",
}
_READSTAT = {"SPSS": "read_sav", "SPSS portable": "read_por", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}


def optional(module: str, reason: str) -> Any:
    """A library of the extra `formats`."""
    try:
        return import_module(module)
    except ImportError as error:
        remedy = 'Install it with pip install "hazardry[formats]", or save the table as CSV.'
        raise DataError(f"{reason}, which takes {module.partition('.')[0]} to read. {remedy}") from error


def unpack(path: Path) -> tuple[bytes, str]:
    """A file's content, uncompressed, and its format: "text", "xlsx" or a key of `_SIGNATURES`."""
    check_count(f"bytes in {path.name}", path.stat().st_size, MAX_FILE_BYTES, TOO_MANY)
    content = path.read_bytes()
    for _ in range(3):
        kind = next((k for k, start in (_SIGNATURES | _FOREIGN).items() if re.match(start, content, re.DOTALL)), "text")
        try:
            if kind == "zip":
                kind, stream = _in_zip(content, path)
            else:
                opener: Any = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}.get(kind)
                stream = opener and opener(io.BytesIO(content))
            content = stream.read(MAX_FILE_BYTES + 1) if stream else content
        except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise DataError(f"{path.name} cannot be unpacked ({error}). Is it cut off?") from error
        check_count(f"bytes in {path.name} once unpacked", len(content), MAX_FILE_BYTES, TOO_MANY)
        if kind in _FOREIGN or kind in _ZIPPED.values():
            raise DataError(f"{path.name} is {kind}, not a text table or another format that is read. Save it as CSV.")
        if not stream:
            return content, kind
    raise DataError(f"{path.name} is an archive of archives. Unpack it first.")


def _in_zip(content: bytes, path: Path) -> tuple[str, Any]:
    """The format of a zip file and, if it is only an archive, the one file in it."""
    if not zipfile.is_zipfile(io.BytesIO(content)) and path.suffix.lower() != ".zip":
        return "xlsx", None
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    for member in _ZIPPED.keys() & members:
        return _ZIPPED[member], None
    if "[Content_Types].xml" in members:
        return "xlsx", None
    if len(members) != 1:
        raise DataError(f"{path.name} is a zip archive of {listing(members) or 'nothing'}. Unpack the one to be read.")
    return "zip", archive.open(members[0])


def typed_columns(
    content: bytes, kind: str, path: Path, encoding: str | None, reading: Reading
) -> tuple[list[tuple[str, Any]], np.ndarray]:
    """Each name with its values or, where those are text, its cells; and the rows' numbers."""
    try:
        if kind in _READSTAT:
            frame, labels = _through_readstat(content, kind, path, encoding)
        else:
            frame, labels = _stata(content, encoding) if kind == "Stata" else (_arrow(content, kind, path.name), {})
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own, and lets others through
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise DataError(f"The text in {path.name} cannot be decoded ({error}). {NAME_THE_ENCODING}") from error
        raise DataError(f"{path.name} is not a readable {kind} file ({error}). Is it cut off?") from error
    if frame.empty:
        raise DataError(f"{path.name} has no rows.")
    reading.match([str(name) for name in frame], path.name)
    columns = [(str(name), _column(str(name), column, labels.get(name, {}), reading)) for name, column in frame.items()]
    return columns, np.arange(1, len(frame) + 1)


def _arrow(content: bytes, kind: str, name: str) -> pd.DataFrame:
    library = optional("pyarrow.parquet" if kind == "Parquet" else "pyarrow.feather", f"{name} is a {kind} file")
    if kind == "Parquet":
        shape = library.read_metadata(io.BytesIO(content))
        check_count(f"cells in {name}", shape.num_rows * shape.num_columns, MAX_CELLS, TOO_MANY)
    frame = as_frame(library.read_table(io.BytesIO(content)))
    if any(frame.index.names):
        frame = frame.reset_index([level for level in frame.index.names if level not in frame.columns])
    return frame.reset_index(drop=True)


def _stata(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    """pandas tells which labels belong to a column only by applying them, and takes text before Stata 14 as Latin-1."""

    def recoded(text: Any) -> Any:
        return text.encode("latin-1").decode(encoding) if encoding and isinstance(text, str) else text

    encoding = None if re.match(rb"<stata_dta><header><release>1(1[89]|2)", content) else encoding
    with pd.read_stata(io.BytesIO(content), convert_dates=False, convert_categoricals=False, iterator=True) as reader:
        frame, labels = reader.read(), {}
        forms = dict(zip(frame, reader._fmtlist, strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            named = pd.read_stata(io.BytesIO(content), convert_dates=False)
        except ValueError:
            named = None
    if named is None:
        warn(ReadingWarning, "Some values share a label, so all values are read as their codes.")
    for name, column in () if named is None else named.select_dtypes("category").items():
        pairs = pd.DataFrame({"code": frame[name], "label": column}).dropna().drop_duplicates().to_numpy()
        labels[recoded(name)] = {code: recoded(label) for code, label in pairs if isinstance(label, str)}
    for name, column in frame.items():
        is_text = encoding and column.dtype.kind == "O"
        frame[name] = column.map(recoded) if is_text else by_format(column, "Stata", forms[name])
    return frame.rename(columns=recoded), labels


def _through_readstat(
    content: bytes, kind: str, path: Path, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    library = optional("pyreadstat", f"{path.name} is a file of {kind}")
    options = {}
    if encoding and kind != "SPSS portable":  # which has its own table of characters
        options["encoding"] = codecs.lookup(encoding).name.replace("_", "-")  # as iconv spells it
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "table").write_bytes(content)
        frame, about = getattr(library, _READSTAT[kind])(str(copy), disable_datetime_conversion=True, **options)
    if kind == "SPSS portable" and "\ufffd" in frame.to_csv():
        warn(ReadingWarning, f"Letters that are not in the character table of {path.name} are lost. Save it as .sav.")
    if kind == "SAS transport":
        _check_transport(content, path.name, sum(about.variable_storage_width.values()))
    for name, column in frame.items():
        frame[name] = by_format(column, kind.split()[0], about.original_variable_types[name])
    labels = dict(about.variable_value_labels)
    for catalogue in (path.with_name("formats.sas7bcat"), path.with_suffix(".sas7bcat")):
        if kind.startswith("SAS") and catalogue.is_file():
            formats = library.read_sas7bcat(str(catalogue), **options)[1].value_labels
            labels |= {name: formats[form] for name, form in about.variable_to_label.items() if form in formats}
    return frame, labels


def _check_transport(content: bytes, name: str, row_length: int) -> None:
    """A transport file does not count its rows, so whatever follows its headers would be read as rows."""
    starts = [found.end() for found in re.finditer(rb"HEADER RECORD\*{7}OBS.{57}", content, re.DOTALL)]
    if len(starts) > 1:
        raise DataError(f"{name} holds {len(starts)} data sets. Export the one to be read to a file of its own.")
    if len(content) % 80 or content[len(content) - (len(content) - starts[0]) % row_length :].strip(b" \0"):
        raise DataError(f"{name} is cut off: a transport file holds whole rows, and a multiple of 80 bytes.")


def _column(name: str, column: pd.Series, labels: dict[Any, str], reading: Reading) -> Any:
    own = reading.codes_for(name)
    absent = own | MISSING if reading.keep_default_na else own
    is_empty = column.isna().to_numpy()
    if column.dtype.kind == "f":
        column = pd.Series(as_written(column.to_numpy(na_value=np.nan)))
    elif is_beyond_floats(column) and (own or column.hasnans):
        column = column.astype(object).map(str, na_action="ignore")
    if labels and reading.types.get(name) != "number":
        is_absent = {
            code: labels.get(code, "x").casefold() in absent or str(code).removesuffix(".0") in own
            for code in column.dropna().unique()
        }
        codes = sorted(code for code in is_absent if not is_absent[code])
        column, used = column.where(column.isin(codes)), {code: labels[code] for code in codes if code in labels}
        if len(used) == len(codes):
            column = pd.Series(pd.Categorical(column.map(used), list(dict.fromkeys(used.values()))))
        elif used and reading.matters(name):
            pairs = listing([f"{str(code).removesuffix('.0')}: {label}" for code, label in used.items()])
            message = f"Only some values of column {name!r} have labels ({pairs}), so it is read as codes."
            warn(ReadingWarning, f"{message} Name any that mean a missing value in na_values=.")
    if isinstance(column.dtype, pd.CategoricalDtype) and name not in reading.types:
        column = column.cat.set_categories([v for v in column.cat.categories if str(v).casefold() not in absent])
        words = {str(level).casefold(): level for level in column.cat.categories}
        if set(words) not in map(set, TRUTHS.items()):
            return column.array
        truths = {code: label.casefold() in TRUTHS for code, label in labels.items() if label.casefold() in words}
        if any(code not in (truth, str(int(truth))) and not str(code).isalpha() for code, truth in truths.items()):
            # As truth values, codes 1 for no and 2 for yes would make `status == 1` select the other rows.
            return column.cat.reorder_categories([words[word] for word in sorted(words, key=TRUTHS.__contains__)]).array
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "string" or name in reading.types:
        coded = min(own, default="NA")  # a flag tells a missing code from an empty cell
        cells = RawColumn.of(column.astype(object).where(column.notna(), np.where(is_empty, "", coded)), is_text=True)
        plain = (int(c) if isinstance(c, float) and c.is_integer() else c for c in cells.distinct)
        return cells._replace(distinct=[tidy(cell) if isinstance(cell, str) else cell for cell in plain])
    if kind in ("date", "datetime"):
        return as_dates(column, name).array
    return column.array
