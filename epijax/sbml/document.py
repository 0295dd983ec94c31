"""Parsing an SBML file with libsbml, after checking its XML.

libsbml sets no limits on size or depth, so a plain XML parser goes first. That pass also finds the
*layout* elements, which only draw or group the model. They are cut out, so that a fault in them
cannot stop an import.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

import libsbml

from epijax.errors import InputError
from epijax.text import decode_text

MAX_BYTES = 20 * 10**6  # Of the file.
MAX_XML_DEPTH = 200  # Elements within elements.
MAX_FORMULA_ELEMENTS = 10_000  # In one <math>.

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")  # <?xml version="1.0" encoding="UTF-8"?>
# The name of the encoding in such a declaration.
_ENCODING = re.compile(rb"\s*<\?xml\s[^>]*encoding\s*=\s*[\"']([\w.-]+)")
# The namespace of an extension of SBML. It captures "comp" in .../level3/version1/comp/version1.
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_LAYOUT_PACKAGES = ("layout", "render", "groups")
_FREE_TEXT_TAGS = ("annotation", "notes")
# The numbers of libsbml's complaints about metaids, SBO terms, annotations, notes and empty lists.
_HARMLESS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806), 20203, 21103, 21123}


def read_document(content: bytes) -> libsbml.SBMLDocument:
    """Return the SBML document in a file's bytes, or raise `InputError` if it is not valid."""
    declared = _ENCODING.match(content)
    text = decode_text(content, declared[1].decode() if declared else None)
    if declaration := _DECLARATION.match(text):
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    text = _without_spans(text, _XmlChecker().check(text))
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for fault in _errors(document):
        raise InputError(f"this is not valid SBML: {fault}")
    if document.getModel() is None:
        raise InputError("the file holds no model")
    return document


def _without_spans(text: str, spans: list[slice]) -> str:
    """Return the text with these ranges of its UTF-8 bytes cut out, but their newlines kept.

    libsbml's messages then still cite the line numbers of the original file.
    """
    content, kept, position = text.encode(), [], 0
    for span in spans:
        kept += [content[position : span.start], b"\n" * content[span].count(b"\n")]
        position = span.stop
    return b"".join([*kept, content[position:]]).decode()


def _errors(document: libsbml.SBMLDocument) -> Iterator[str]:
    """Yield a short message for each of libsbml's errors that could affect the model's meaning."""
    for error in map(document.getError, range(document.getNumErrors())):
        message = " ".join(re.sub(r"Reference:.*", "", error.getMessage()).split())
        is_about_layout = error.getPackage() in _LAYOUT_PACKAGES or any(
            f"package '{p}" in message for p in _LAYOUT_PACKAGES
        )
        if (error.isError() or error.isFatal()) and not (
            is_about_layout or error.getErrorId() in _HARMLESS
        ):
            excerpt = message if len(message) <= 400 else f"{message[:150]} ... {message[-250:]}"
            yield f"line {error.getLine()}: {excerpt}"


@dataclass
class _XmlChecker:
    """One pass over the XML, which raises `InputError` for what libsbml must not be given.

    Attributes:
        open_tags: The tags of the elements around the parser's position, outermost first.
        formula_size: The number of elements so far in the current <math>, or 1 outside any. It is 0
            until the first tag, which tells a file that is not XML from a damaged one.
        layout_spans: The byte ranges of the layout elements found so far.
        open_layout: The first byte and the depth of a layout element whose end is yet to be found.
    """

    open_tags: list[str] = field(default_factory=list)
    formula_size: int = 0
    layout_spans: list[slice] = field(default_factory=list)
    open_layout: tuple[int, int] | None = None

    def check(self, text: str) -> list[slice]:
        """Check the XML, and return the byte ranges of its layout elements."""
        parser = self._parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._enter
        parser.EndElementHandler = self._leave
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            if not self.formula_size:
                raise InputError(f"this is not an SBML file, nor any XML: {error}") from None
            raise InputError(f"the XML is cut short or damaged: {error}") from None
        return self.layout_spans

    def _leave(self, name: str) -> None:
        """Handle an end tag."""
        self._end_layout()
        self.open_tags.pop()

    def _end_layout(self) -> None:
        """Record the span of `open_layout` if the parser is at the first tag after that element."""
        if self.open_layout and len(self.open_tags) < self.open_layout[1]:
            self.layout_spans.append(slice(self.open_layout[0], self._parser.CurrentByteIndex))
            self.open_layout = None

    def _doctype(self, name: str, *_: object) -> NoReturn:
        """Refuse a DOCTYPE, whose entities could read other files or expand without bound."""
        raise InputError(
            "this is not plain SBML: it has a DOCTYPE, and no entity, external or not, is read"
        )

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        """Handle a start tag: check depth and size, note layout, and refuse other packages."""
        namespace, _, tag = name.rpartition(" ")
        if not self.open_tags:
            _check_root(tag, attributes)
        self._end_layout()
        self.open_tags.append(tag)
        self.formula_size = self.formula_size + 1 if "math" in self.open_tags[:-1] else 1
        if len(self.open_tags) > MAX_XML_DEPTH:
            raise InputError(f"<{tag[:60]}> is nested past the limit on depth, {MAX_XML_DEPTH}")
        if self.formula_size > MAX_FORMULA_ELEMENTS:
            raise InputError(
                f"a formula is past the limit on size, {MAX_FORMULA_ELEMENTS:,} elements"
            )
        package = _PACKAGE.fullmatch(namespace)
        if (
            package
            and package[1] in _LAYOUT_PACKAGES
            and not self.open_layout
            and len(self.open_tags) > 1
        ):
            self.open_layout = self._parser.CurrentByteIndex, len(self.open_tags)
        if (
            package
            and package[1] not in _LAYOUT_PACKAGES
            and not set(_FREE_TEXT_TAGS) & set(self.open_tags)
        ):
            remedy = "; flatten the model first" if package[1] == "comp" else ""
            raise InputError(
                f"<{tag[:60]}> is of the SBML package {package[1]!r}, which cannot be "
                f"translated{remedy}"
            )


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    """Raise `InputError` unless the outermost element is <sbml> of level 2 or 3."""
    if tag != "sbml":
        raise InputError(f"this is not an SBML file: it starts with <{tag[:60]}>, not <sbml>")
    if (level := attributes.get("level", "").strip()) not in ("2", "3"):
        raise InputError(f"SBML level {level[:20]!r} cannot be translated; save it as level 2 or 3")
