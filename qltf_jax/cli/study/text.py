"""From the bytes of a study file to its tables, forgiving what editors and keyboards do."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from qltf_jax.files.records.source import Source

_MOST_BYTES = 2**26
_STRING = r""""{3}[\s\S]*?"{3,5}|'{3}[\s\S]*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*\'"""
_QUOTES = "“”„‟«»‘’‚"
# The fence around a listing that was copied from a page counts as a comment.
# A typographic quote may also be a prime, so it closes a text only where the value ends.
_PIECES = re.compile(
    rf"(?P<comment>#.*|^```.*)"
    rf"|[{_QUOTES}](?P<curly>.*?)[{_QUOTES}\"'](?=[^\S\n]*(?:[,\]}}#=]|$))"
    rf"|(?P<string>{_STRING})"
    rf"|(?P<bare>[^#`\"'{_QUOTES}]+)",
    re.MULTILINE,
)
_REPAIRS = {
    r"[−‐‑‒–—﹣－]": "-",
    r"[\ufeff\u200b\u2060]": "",
    r"[^\S\n]": " ",
    r"(?<![\w.])\.(?=\d)": "0.",
    r"(?<![\w.])(\d+)\.(?=[eE][-+]?\d|[\s,\]}]|$)": r"\1.0",
    r"([=\[,] *)(?:True|TRUE)\b": r"\1true",
    r"([=\[,] *)(?:False|FALSE)\b": r"\1false",
}
_SAME_IN_WINDOWS_CODE_PAGES = "‘’“”„–—\xa0"
_POINT = "write decimals with a point, as in 1.5, and no marks between thousands"
_CAUSES = {
    r"^\s*(//|%|;)": "a comment starts with #",
    r"^[^=]*=\s*'.*'.*'": "put a text that holds primes in double quotes: \"y'' + y = u\"",
    r'".*\\': "write a path with / in place of \\",
    r"^[^\"']*(=\s*[-+]?\d+(?:\.\d{3})*,\d+(?:[eE][-+]?\d+)?\s*([,}]|$)|\[.*\d,\d*0\d)": _POINT,
    r"=\s*[-+]?\d+([ '’]\d{3})+\b": _POINT,
    r"^[^\"']*\d\s*(?i:[kmµμu]?(hz|s)|rad|deg|°|%)": "leave the unit out: the key gives it",
    r"=[-+\d.,e\s\[]*(\d\s*[*/^×·]|pi\b|π)": "write the number itself: nothing is calculated",
    r"=\s*(\(|[-+\d.e]+\s*[,;]\s*[-+\d]|\[.*\d(\s*;\s*|\s+)[-+\d])": "write a list as [1.5, 2.5]",
    r"=\s*\[?\s*[^\W\d]": "put text in double quotes",
    r"^\s*\w+\s*:": "write key = value",
    r"^\s*[^\s=]*[^\x00-\x7f][^\s=]*\s*=": "put a key that is not ASCII in double quotes",
}


def read_tables(path: Path) -> dict[str, Any]:
    """The file's TOML."""
    if path.stat().st_size > _MOST_BYTES or not path.is_file():
        raise ValueError("it is no study file, which is TOML text of at most 64 MiB")
    try:
        source = Source(path, None)
        typed = source.text_from(1)
    except ValueError:
        raise ValueError("it holds binary data; a study file is plain text in TOML") from None
    if not typed.strip():
        raise ValueError("it is empty")
    _check_characters(typed, source.guessed)
    text = _PIECES.sub(_repair, typed)
    _check_commas(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(str(error), text, typed)) from None
    except RecursionError:
        raise ValueError("its lists are nested too deeply") from None


def _repair(piece: re.Match[str]) -> str:
    """Valid TOML stays as it is. Line numbers are kept."""
    if piece["curly"] is not None:
        return json.dumps(piece["curly"], ensure_ascii=False)
    text = "" if piece["comment"] else piece[0]
    for pattern, plain in _REPAIRS.items() if piece["bare"] else ():
        text = re.sub(pattern, plain, text)
    return text


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _check_characters(typed: str, guessed: bool) -> None:
    """A code page leaves no mark, so what depends on it is not read; a comment may hold any."""
    text = _PIECES.sub(lambda piece: "" if piece["comment"] else piece[0], typed)
    doubtful = rf"[^\x00-\x7f{_SAME_IN_WINDOWS_CODE_PAGES}]" if guessed else "\ufffd"
    if found := re.search(doubtful, text):
        raise ValueError(
            f"line {_line(text, found.start())} has a character in a legacy code page, perhaps "
            f"{found[0]!r}; save the file as UTF-8"
        )


def _check_commas(text: str) -> None:
    """``[2,5, 7,5]`` is valid TOML for four numbers, but is meant as two."""
    bare = _PIECES.sub(lambda piece: piece["bare"] or "\n" * piece[0].count("\n"), text)
    for found in re.finditer(r"\[([-+\d,;\seE]*)\]", bare):
        items = re.split(r"\s*;\s*|,\s+", found[1].strip(", \n"))
        split = [item for item in items if "," in item]
        if len(items) > 1 and split and all(item.count(",") == 1 for item in split):
            raise ValueError(
                f"line {_line(bare, found.start())}: {split[0]} may be one number or two; "
                f"{_POINT}, and put a space after each comma of a list"
            )


def _explain(error: str, text: str, typed: str) -> str:
    """The parser's complaint with the line, and the likely cause in the writer's terms."""
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", error)
    number = int(place[1]) if place and place[1] else _line(text, len(text.rstrip()))
    cause = error[: place.start()] if place else error
    if re.match("Cannot (overwrite|declare)", cause):
        cause = "this is given twice"
    else:
        line = text.split("\n")[number - 1][:500]
        causes = (why for pattern, why in _CAUSES.items() if re.search(pattern, line))
        cause = next(causes, f"this is not TOML: {cause[0].lower()}{cause[1:]}")
    shown = typed.split("\n")[number - 1].strip()
    return f"line {number}, `{shown[:70]}{'...' * (len(shown) > 70)}`: {cause}"
