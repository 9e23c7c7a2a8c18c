"""Text and numbers, as every format needs them."""

import codecs
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from firedrake_biot.errors import MeshError


def decode(data: bytes) -> str:
    """Decode text, with or without a byte-order mark, and end its lines with a line feed."""
    try:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # Only a name can come out wrong, and asking for it then lists the names as they were read.
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")  # DOS's end of file


def numbers(words: Sequence[str] | Sequence[bytes], where: str) -> np.ndarray:
    """Turn words into floating-point numbers."""
    try:
        return np.array(words, dtype=float)
    except ValueError as error:
        raise MeshError(f"{where} holds something that is not a number ({error})") from error


def whole(values: np.ndarray, where: str) -> np.ndarray:
    """Turn numbers into integers, none of which may change."""
    if values.dtype.kind == "f" and (odd := values[~is_whole(values)]).size:
        raise MeshError(f"{where} holds {odd[0]:g} where it needs a whole number")
    return values.astype(np.int64)


def is_whole(values: np.ndarray) -> np.ndarray:
    """Say which floating-point numbers stand for integers."""
    return (np.abs(values) <= 2**53) & (values == np.rint(values))


def damaged(where: str) -> MeshError:
    """Return the error for a part of a file whose counts are wrong."""
    return MeshError(
        f"{where} is damaged: it does not hold as many entries as it says. Save the mesh again"
    )


def record_starts(lengths: np.ndarray) -> np.ndarray:
    """Return where the records of a list start, given the length of one that starts at each place.

    The last start is the end of the list, unless the record there has no length or runs over.
    """
    # Each place links to the next start, and SciPy follows the links in linear time.
    size = len(lengths)
    places = np.arange(size + 1)
    targets = places.copy()
    targets[:-1] += np.where((lengths > 0) & (lengths <= size - places[:-1]), lengths, 0)
    links = csr_array((np.ones(size + 1), targets, np.arange(size + 2)), (size + 1, size + 1))
    return breadth_first_order(links, 0, return_predecessors=False).astype(np.int64)
