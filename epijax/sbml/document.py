"""Reading an SBML file. Its XML is checked before libsbml, which sets no limits, sees it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

import libsbml

from epijax.errors import InputError
from epijax.text import decode

MAX_BYTES = 20 * 10**6
MAX_DEPTH = 200
MAX_PARTS = 10_000

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_ENCODING = re.compile(rb"\s*<\?xml\s[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DRAWING = ("layout", "render", "groups")
_ASIDES = ("annotation", "notes")
# The numbers of libsbml's complaints about metaids, SBO terms, annotations, notes and empty lists.
_HARMLESS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806), 20203, 21103, 21123}


def read(content: bytes) -> libsbml.SBMLDocument:
    declared = _ENCODING.match(content)
    text = decode(content, declared[1].decode() if declared else None)
    if declaration := _DECLARATION.match(text):
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    text = _without(text, _Survey().of(text))
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for fault in _faults(document):
        raise InputError(f"this is not valid SBML: {fault}")
    if document.getModel() is None:
        raise InputError("the file holds no model")
    return document


def _without(text: str, spans: list[slice]) -> str:
    """The text without these spans of its bytes. Their line breaks stay, for the errors' sake."""
    content, kept, position = text.encode(), [], 0
    for span in spans:
        kept += [content[position : span.start], b"\n" * content[span].count(b"\n")]
        position = span.stop
    return b"".join([*kept, content[position:]]).decode()


def _faults(document: libsbml.SBMLDocument) -> Iterator[str]:
    for error in map(document.getError, range(document.getNumErrors())):
        message = " ".join(re.sub(r"Reference:.*", "", error.getMessage()).split())
        drawn = error.getPackage() in _DRAWING or any(f"package '{p}" in message for p in _DRAWING)
        if (error.isError() or error.isFatal()) and not (drawn or error.getErrorId() in _HARMLESS):
            shown = message if len(message) <= 400 else f"{message[:150]} ... {message[-250:]}"
            yield f"line {error.getLine()}: {shown}"


@dataclass
class _Survey:
    """One pass over the XML.

    Attributes:
        parts: The number of elements in the latest formula.
        drawings: The bytes of the elements that only draw or group the model.
        drawing: The first byte and the depth of such an element, until the tag after it.
    """

    within: list[str] = field(default_factory=list)
    parts: int = 0
    drawings: list[slice] = field(default_factory=list)
    drawing: tuple[int, int] | None = None

    def of(self, text: str) -> list[slice]:
        """Check the XML, and return its `drawings`, whose faults must not stop an import."""
        parser = self._parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._enter
        parser.EndElementHandler = self._leave
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            if not self.parts:
                raise InputError(f"this is not an SBML file, nor any XML: {error}") from None
            raise InputError(f"the XML is cut short or damaged: {error}") from None
        return self.drawings

    def _leave(self, name: str) -> None:
        self._end_drawing()
        self.within.pop()

    def _end_drawing(self) -> None:
        if self.drawing and len(self.within) < self.drawing[1]:
            self.drawings.append(slice(self.drawing[0], self._parser.CurrentByteIndex))
            self.drawing = None

    def _doctype(self, name: str, *_: object) -> NoReturn:
        raise InputError(
            "this is not plain SBML: it has a DOCTYPE, and no entity, external or not, is read"
        )

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not self.within:
            _check_root(tag, attributes)
        self._end_drawing()
        self.within.append(tag)
        self.parts = self.parts + 1 if "math" in self.within[:-1] else 1
        if len(self.within) > MAX_DEPTH:
            raise InputError(f"<{tag[:60]}> is nested past the limit on depth, {MAX_DEPTH}")
        if self.parts > MAX_PARTS:
            raise InputError(f"a formula is past the limit on size, {MAX_PARTS:,} elements")
        package = _PACKAGE.fullmatch(space)
        if package and package[1] in _DRAWING and not self.drawing and len(self.within) > 1:
            self.drawing = self._parser.CurrentByteIndex, len(self.within)
        if package and package[1] not in _DRAWING and not set(_ASIDES) & set(self.within):
            remedy = "; flatten the model first" if package[1] == "comp" else ""
            raise InputError(
                f"<{tag[:60]}> is of the SBML package {package[1]!r}, which cannot be "
                f"translated{remedy}"
            )


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise InputError(f"this is not an SBML file: it starts with <{tag[:60]}>, not <sbml>")
    if (level := attributes.get("level", "").strip()) not in ("2", "3"):
        raise InputError(f"SBML level {level[:20]!r} cannot be translated; save it as level 2 or 3")
