"""From the bytes of a text file to rows of cells: encoding, comments and delimiter."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.series import Options
from surrogate.data.io.tables.headers import Row, Table, find_table, is_value
from surrogate.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMMENT = re.compile(r'\s*"?(#(?!N/?[AV]\b)+|%+|//|!)', re.I)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_SPACES = " "


def read_text(content: bytes, source: str, options: Options, notes: list[str]) -> Table:
    text = decode(content, source, options.encoding, notes).translate(_INVISIBLE)
    lines: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    declared = None
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if match := _COMMENT.match(line):
            comments.append((number, line[match.end() :].lstrip("#")))
        elif number == 1 and (match := re.fullmatch(r'"?sep=(.)"?\s*', line)):
            declared = match[1]
        elif (line.strip() or "\t" in line) and not _is_rule(line):
            lines.append((number, line if '"' in line or "#" not in line else re.sub(r"\s+#\s.*", "", line)))
    del text
    if not lines:
        raise InputError(f"{source} is empty: it has no rows of data.")
    delimiter = declared or _delimiter([line for _, line in lines], options)
    rows = _aligned(lines) if delimiter == _SPACES else _split(lines, delimiter, source)

    def titles(before: int) -> Iterator[list[str]]:
        """Other ways to read the names: from a comment, or with spaces in them."""
        above = [line for number, line in lines[:500] if number < before][-1:]
        for line in [*above * (delimiter == _SPACES), *[c for n, c in comments if n < before][:-4:-1]]:
            line = re.sub(r"^\s*(columns?|fields|variables)\s*[:=]", "", line, flags=re.I).strip()
            yield _cells(line, delimiter)
            yield from (re.split(gap, line) for gap in (r"\s*[,;\t]\s*", r"\s\s+", r"\s+(?![\s(\[])"))

    table = find_table(rows, source, options, notes, titles)
    table.semicolons = delimiter == ";"
    return table


def decode(content: bytes, source: str, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if encoding is None and abs(even - odd) > len(content[:4096]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"data.encoding={encoding} is unknown. Try utf-8, cp1252 or utf-16.") from None
    except UnicodeError:
        if encoding:
            raise InputError(
                f"{source} is truncated, or is not {encoding} text. Name its encoding with data.encoding=..."
            ) from None
        text, encoding = _decode_legacy(content)
        notes.append(f"The text is not UTF-8 and was read as {encoding}; data.encoding=... names another.")
    if "\0" in text:  # Fixed-width exports pad their texts so.
        text = re.sub(r"(?<=[^\d\0])\0{1,64}(?!\0)", "", text)
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError(
            f"{source} is damaged, or is not a text table or any other format that can be read: "
            "xlsx, Parquet, NetCDF, Zarr, .npy, .npz, .mat."
        )
    return text


def _decode_legacy(content: bytes) -> tuple[str, str]:
    """Only names depend on the code page. Lone accents are Western; whole words are worth a guess."""
    mixed = content.decode(errors="surrogateescape")
    if re.search(r"[\udc80-\udcff]{3}|[\udc81-\udc9f].[\udc81-\udc9f]", mixed):
        import charset_normalizer

        foreign = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
        guess = charset_normalizer.from_bytes(foreign, cp_isolation=["cp1251", "cp932", "gb18030", "cp949"])
        if best := guess.best():
            return content.decode(best.encoding, errors="replace"), best.encoding
    return _STRAY_BYTE.sub(
        lambda stray: bytes([ord(stray[0]) % 256]).decode("cp1252", "replace"), mixed
    ), "cp1252"


def _is_rule(line: str) -> bool:
    return not line.strip("-=_+|:,; \t") and any(mark * 4 in line for mark in "-=_")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    return [
        cell.strip()
        for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _delimiter(lines: Sequence[str], options: Options) -> str:
    """The delimiter that gives rows of one width, and leaves most digits in whole numbers and dates."""
    body = [line[:2000] for line in lines[len(lines) // 3 :: max(1, len(lines) // 60)]]
    one_name = "," not in lines[0] and not is_value(lines[0].strip()) and len(lines[0].split()) < 3
    commas = options.decimal == "," or (one_name and not options.decimal)
    if commas and all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line) for line in body):
        return ";"  # One column, with decimal commas.
    whole = lines[len(lines) // 3 :: max(1, len(lines) // 20)]
    scores = {}
    for delimiter in ("\t", ";", "|", ",", _SPACES):
        widths = Counter(
            len(_cells(line, delimiter)) for line in (whole if len(whole[0]) < 90_000 else whole[:1])
        )
        width, count = max(widths.items(), key=lambda item: (item[1], item[0]))
        cells = [cell for line in body for cell in _cells(line, delimiter)]
        digits = np.array([sum(map(str.isdigit, cell)) for cell in cells])
        sound = digits[[is_value(cell) for cell in cells]].sum() / max(1, digits.sum())
        if width > 1:
            scores[delimiter] = round(2 * sound + count / widths.total(), 1)
    return max(scores, key=scores.__getitem__, default=_SPACES)


def _split(lines: Sequence[tuple[int, str]], delimiter: str, source: str) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            yield lines[done][0], [cell.strip() for cell in cells]
            done = reader.line_num
    except csv.Error:
        raise InputError(f"{source}, line {lines[done][0]}: a quotation mark is never closed.") from None


def _aligned(lines: Sequence[tuple[int, str]]) -> Iterator[Row]:
    """Cells between spaces. Where the columns are aligned, a short row shows which of its cells are blank."""
    sample = [line for _, line in lines[len(lines) // 10 :: max(1, len(lines) // 200)]]
    spans = [_spans(line) for line in sample if any(map(is_value, line.split()[:9]))]
    width = max(map(len, spans), default=0)
    full = np.array([one for one in spans if len(one) == width] or [np.empty((0, 2), np.intp)])
    starts, ends = full[..., 0].min(0), full[..., 1].max(0)
    aligned = any("  " in line for line in sample) and (ends[:-1] < starts[1:]).all()
    for number, line in lines:
        cells = _cells(line, _SPACES)
        if aligned and 0 < len(cells) < width and all(map(is_value, cells)):
            own = _spans(line)
            cell, column = np.nonzero((own[:, :1] < ends) & (own[:, 1:] > starts))
            cut_short = (
                number == lines[-1][0] and len(line) < ends[-1] and len(cells) - 1 == column.max(initial=0)
            )
            if cell.tolist() == list(range(len(cells))) and (np.diff(column) > 0).all() and not cut_short:
                placed = dict(zip(column.tolist(), cells, strict=True))
                cells = [placed.get(i, "") for i in range(width)]
        yield number, cells


def _spans(line: str) -> NDArray[np.intp]:
    return np.array([match.span() for match in re.finditer(r"\S+", line)])
