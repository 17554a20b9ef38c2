"""From the bytes of a text file to rows of cells: encoding, comments and delimiter."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.series import Source
from surrogate.data.io.tables.cells import SPACES, Row, Rows, is_value, split_line
from surrogate.data.limits import MAX_TEXT_BYTES, USE_NETCDF, check_size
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


def read_text(content: bytes, source: Source) -> Rows:
    check_size(source, len(content), MAX_TEXT_BYTES, "bytes of text", USE_NETCDF)
    text = _decode(content, source).translate(_INVISIBLE)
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
    delimiter = declared or _delimiter([line for _, line in lines], source)
    rows = _aligned(lines) if delimiter == SPACES else _split(lines, delimiter, source)
    return Rows(rows, delimiter, lines[:500], comments)


def _decode(content: bytes, source: Source) -> str:
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    encoding = source.options.encoding or next(marked, None)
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
        source.note(f"The text is not UTF-8 and was read as {encoding}; data.encoding=... names another.")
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


def _delimiter(lines: Sequence[str], source: Source) -> str:
    """The delimiter that gives rows of one width, and leaves most digits in whole numbers and dates."""
    body = [line[:2000] for line in lines[len(lines) // 3 :: max(1, len(lines) // 60)]]
    one_name = "," not in lines[0] and not is_value(lines[0].strip()) and len(lines[0].split()) < 3
    commas = source.options.decimal == "," or (one_name and not source.options.decimal)
    if commas and all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line) for line in body):
        return ";"  # One column, with decimal commas.
    whole = lines[len(lines) // 3 :: max(1, len(lines) // 20)]
    scores = {}
    for delimiter in ("\t", ";", "|", ",", SPACES):
        widths = Counter(
            len(split_line(line, delimiter)) for line in (whole if len(whole[0]) < 90_000 else whole[:1])
        )
        width, count = max(widths.items(), key=lambda item: (item[1], item[0]))
        cells = [cell for line in body for cell in split_line(line, delimiter)]
        digits = np.array([sum(map(str.isdigit, cell)) for cell in cells])
        sound = digits[[is_value(cell) for cell in cells]].sum() / max(1, digits.sum())
        if width > 1:
            scores[delimiter] = round(2 * sound + count / widths.total(), 1)
    return max(scores, key=scores.__getitem__, default=SPACES)


def _split(lines: Sequence[tuple[int, str]], delimiter: str, source: Source) -> Iterator[Row]:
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
        cells = split_line(line, SPACES)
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
