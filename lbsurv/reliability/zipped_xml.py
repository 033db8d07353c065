"""The XML files inside an .xlsx or .ods workbook, read within caps on time and memory."""

import io
import zipfile
from collections.abc import Collection, Iterator
from typing import Any
from xml.etree.ElementTree import Element, XMLPullParser

from lbsurv.reliability.grid import MOST_BYTES, MOST_CELLS, BeyondCap, check_cells

# A cell with a formula has six tags, and most have four.
_MOST_TAGS = 5 * MOST_CELLS
# A spreadsheet's longest text has 32,767 characters, so a piece of this size holds a whole tag.
_BYTES_AT_ONCE = 2**20
# No spreadsheet nests its elements so deeply, or has so many within one cell.
_MOST_DEPTH = 100
_MOST_IN_ONE = 100_000


def local_name(name: str) -> str:
    """Return a name without its namespace, in which the editions of a format differ."""
    return name.rpartition("}")[2]


def attributes_of(element: Element) -> dict[str, str]:
    return {local_name(name): value for name, value in element.items()}


class Archive:
    """A zip file. All that is unpacked from it counts against one cap."""

    def __init__(self, content: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(content))
        # Programs differ in the case and the slashes of these names.
        self._parts = {
            part.filename.replace("\\", "/").lower(): part for part in self._zip.infolist()
        }
        self._n_bytes = 0
        self._n_tags = 0
        self._n_values = 0

    def has(self, name: str) -> bool:
        return name.lower() in self._parts

    def _unpacked(self, name: str) -> bytes:
        if not self.has(name):
            raise ValueError(f"its part {name} is missing")
        part = self._parts[name.lower()]
        self._n_bytes += part.file_size
        if self._n_bytes > MOST_BYTES:
            raise BeyondCap(f"the workbook unpacks to more than {MOST_BYTES // 10**6} MB")
        # Only with these methods, and only if it is given a size, does zipfile stop at that size.
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is compressed as no spreadsheet does")
        with self._zip.open(part) as file:
            content = file.read(part.file_size + 1)
        self._n_tags += content.count(b"<")
        if self._n_tags > _MOST_TAGS:
            raise BeyondCap(f"the workbook has more than {_MOST_TAGS:,} tags of XML")
        # Counting the ends of an .xlsx sheet's values is far quicker than finding too many cells.
        self._n_values += content.count(b"</v>") + content.count(b"</is>")
        check_cells(self._n_values)
        # A document type can define entities that unfold to any size. UTF-16 adds zero bytes.
        if b"<!DOCTYPE" in content.replace(b"\0", b""):
            raise ValueError("it declares a document type, as no spreadsheet does")
        return content

    def _events(self, name: str) -> Iterator[Any]:
        content = self._unpacked(name)
        parser: Any = XMLPullParser(("start", "end"))
        for start in range(0, len(content), _BYTES_AT_ONCE):
            piece = content[start : start + _BYTES_AT_ONCE]
            parser.feed(piece)
            events = list(parser.read_events())
            if not events and len(piece) == _BYTES_AT_ONCE:
                raise ValueError("it has a text far longer than a cell can hold")
            yield from events
        parser.close()
        yield from parser.read_events()

    def elements(
        self, name: str, whole: Collection[str] = (), opening: Collection[str] = ()
    ) -> Iterator[Element]:
        """Yield the elements of a part that have these tags, and keep none in memory.

        Those in `whole` come with their content, and those in `opening` before it. The tags lose
        their namespaces.
        """
        parents: list[Element] = []
        gathered = None
        n_gathered = 0
        for event, element in self._events(name):
            if event == "start":
                element.tag = local_name(element.tag)
                parents.append(element)
                if gathered is not None:
                    n_gathered += 1
                elif element.tag in whole:
                    gathered = element
                    n_gathered = 0
                elif element.tag in opening:
                    yield element
                if len(parents) > _MOST_DEPTH or n_gathered > _MOST_IN_ONE:
                    raise ValueError("its XML is nested as no spreadsheet's is")
                continue
            parents.pop()
            if gathered is not None and element is gathered:
                gathered = None
                yield element
            if gathered is None and parents:
                # The parser's events still hold the elements that it has read ahead.
                del parents[-1][:]
