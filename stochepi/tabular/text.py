"""From a path to text, whatever the compression, encoding and line ends."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from stochepi.errors import StochepiError, nearest, shorten, warn

FilePath = str | os.PathLike[str]
_MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
)
_SIGNS = "\u00a0‘’‚“”„«»–—…·•×÷°§©®€£%‰№ºª、。，・（）"
# The letters expected of each legacy code page. Western text is the commonest, and is taken if it fits.
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœšžµ²³"
_LATIN = {
    "cp1250": "áâăąäćçčďđéęëěíîĺľłńňóôőöŕřśşšţťúůűüýźżž",
    "cp1252": "áðéíóúýþæö",
    "cp1254": "âçğıİîöşûü",
    "cp1257": "āąäčēėęģīįķļņõöšūųüž",
}
# Narrowest first: a long text that fits one of these also fits some later one, but not by chance an earlier.
_SCRIPTS = {
    "cp1251": "[а-яёєіїґўђјљњћџ]+",
    "cp1253": "[ά-ία-ώ]+",
    "euc_kr": "[가-힣]+",
    "gb2312": "[一-鿿]+",
    "cp932": "[ぁ-ヿ一-鿿々]+",
    "big5": "[一-鿿]+",
}
_TELLING_LETTERS = 10
_FENCE = re.compile(r"\A\s*```.*|^```\s*\Z", re.MULTILINE)
_SUPERSETS = {"gb2312": "gbk", "euc_kr": "cp949", "big5": "cp950"}


def read_bytes(path: FilePath, most: int) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    file = Path(os.path.expanduser(path))
    try:
        if not file.is_file():
            raise StochepiError(_absence(file))
        with file.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            if size <= most and stream.peek(2)[:2] != b"\x1f\x8b":
                return stream.read()
            parts: list[bytes] = []
            unpacked = gzip.GzipFile(fileobj=stream)
            while size <= most and (part := unpacked.read(1 << 24)):
                parts.append(part)
                size = sum(map(len, parts))
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise StochepiError(f"Cannot read {str(path)[:300]}: {reason}. Check the file.") from None
    if size > most:
        raise StochepiError(f"{path} is over the limit of {most / 1e6:,.0f} MB. Is it the right file?")
    return b"".join(parts)


def _absence(file: Path) -> str:
    if file.exists():
        return f"{file} is a folder or a device. Name a file."
    siblings = [entry.name for entry in file.parent.iterdir()] if file.parent.is_dir() else []
    meant = nearest(file.name, siblings)
    return f"There is no file {file}. {f'Did you mean {meant!r}?' if meant else 'Check the path.'}"


def decode(data: bytes, name: str, encoding: str | None = None, remedy: str = "Save it as UTF-8") -> str:
    """Text with \\n line ends. `encoding` applies only to bytes that are not Unicode."""
    try:
        legacy = None if encoding is None else codecs.lookup(encoding).name
        text = _unicode(data)
        if text is None:
            text = data.decode(legacy) if legacy else _guess(data, name, remedy)
    except LookupError:
        raise StochepiError(f"Unknown encoding {shorten(encoding)}. Name one such as cp1252.") from None
    except UnicodeError as error:
        raise StochepiError(f"{name} is damaged or in another encoding: {error}. {remedy}.") from None
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    # Text copied from a web page can come with its code fence.
    return _FENCE.sub("", text) if "```" in text else text


def is_xml(data: bytes) -> bool:
    return data[:400].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def decode_xml(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text without its declaration, which may name the encoding. Every line stays where it was."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""", data)
    text = decode(data, name, declared[1].decode() if declared else encoding)
    return re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)


def _unicode(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high, low = data[first:400:2], data[1 - first : 400 : 2]
        if high.count(0) > len(high) / 2 > low.count(0) * 4:
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return None


def _guess(data: bytes, name: str, remedy: str) -> str:
    """Read a legacy code page if only one gives words, and say so. Otherwise show the choices."""
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > 20:
        raise StochepiError(f"{name} is not a text file. {remedy}.")
    partly = data.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", partly[:1_000_000]))
    if strays <= len(re.findall("[^\0-\x7f\udc80-\udcff]", partly[:1_000_000])):
        # UTF-8 into which a Windows program has pasted a letter or two.
        western = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
        mended = partly.translate(western)
        odd = re.findall(r"\w*[\udc80-\udcff][\w\udc80-\udcff]*", partly[:1_000_000])
        if _is_latin(" ".join(odd).translate(western), _WESTERN):
            return _announce(mended, name, "UTF-8 mixed with cp1252", remedy)
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:2000])
    if _is_latin(sample.decode("cp1252", "replace"), _WESTERN):
        return _announce(data.decode("cp1252"), name, "cp1252", remedy)
    readings = {page: sample.decode(page, "replace") for page in (*_LATIN, *_SCRIPTS)}
    likely = [page for page in _LATIN if _is_latin(readings[page], _LATIN[page])]
    likely += [page for page in _SCRIPTS if _is_script(readings[page], _SCRIPTS[page])]
    letters = set("".join(_foreign_words(readings[likely[0]]))) if likely and likely[0] in _SCRIPTS else ()
    if len({readings[page] for page in likely}) == 1 or len(letters) >= _TELLING_LETTERS:
        page = _SUPERSETS.get(likely[0], likely[0])
        return _announce(data.decode(page), name, page, remedy)
    pages = likely or ["cp1252", "cp1251"]
    choices = ", ".join(f"{_example(readings[page])} in {_SUPERSETS.get(page, page)}" for page in pages)
    raise StochepiError(f"{name} is not UTF-8, and its encoding is unclear: it has {choices}. {remedy}.")


def _foreign_words(text: str) -> list[str]:
    words = re.split(rf"[\s0-9!-/:-@\[-`{{-~{_SIGNS}]+", text)
    return [word for word in words if not word.isascii()]


def _is_latin(text: str, letters: str) -> bool:
    allowed = set(letters + letters.upper())
    return all(
        all(letter.isascii() or letter in allowed for letter in word)
        and (len(word) < 3 or re.search("[A-Za-z]", word))
        and not re.search("[^\0-\x7f]{4}", word)
        for word in _foreign_words(text)
    ) and not re.search(r"[^\W\d][£§©®‰]\w|£[^\W\d]|[^\W\d][³²][^\W\d]", text)


def _is_script(text: str, pattern: str) -> bool:
    return all(
        re.fullmatch(pattern, word, re.IGNORECASE) and word[1:] in (word[1:].lower(), word[1:].upper())
        for word in _foreign_words(text)
    )


def _example(text: str) -> str:
    found = re.search("[A-Za-z]{0,20}[^\0-\x7f][^\0-@]{0,20}", text)
    return repr(found[0] if found else "")


def _announce(text: str, name: str, page: str, remedy: str) -> str:
    warn(
        f"{name} is not UTF-8, and was read as {page}, which gives {_example(text)}. "
        f"If that is wrong, {remedy[0].lower()}{remedy[1:]}."
    )
    return text
