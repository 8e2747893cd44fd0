"""What names mean: a channel's unit, a time column, a stated sample rate."""

import re
import unicodedata

from qltf_jax.files.records.contents import Contents, Step

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1.0: "s sec secs second seconds sek sekunde sekunden seg",
        1e-3: "ms msec msecs millis millisecond milliseconds",
        1e-6: "μs us μsec usec usecs micros microsecond microseconds",
        1e-9: "ns nsec nanosecond nanoseconds",
        1e-12: "ps psec picosecond picoseconds",
        60.0: "min minute minutes",
        3600.0: "h hr hour hours",
        86400.0: "day days",
    }.items()
    for spelling in spellings.split()
}
_HERTZ = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3}
_RATE_UNIT = re.compile(r"([kKMGm]?)(?i:hz|sa?/s|sps|samples/s(?:ec(?:ond)?)?)|1/s")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–%1]|[kMmμun]?(?:[VA](?:rms|pp|pk)?|N|Pa|Hz|W|g|m|m/[ms]\S*|N.?m|bar|rad\S*"
    r"|ε|Ω|[Oo]hms?|V/V)|°.?|cm|GPa"
    r"|(?i:volts?|amp(?:ere)?s?|newtons?|deg\w*|rpm|db\w*|counts?|psi|lbf?|a\.?u\.?|sequence)"
)
_BRACKETED = re.compile(r"(.*?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_SPELLED = re.compile(r"(?:(.*?)\s+)?in\s+(\S+)|(.+?)(?:\s+/\s+|,\s+|/)(\S+)")
_PROBE = re.compile(
    r"([vi][a-z]{0,2}|p|db|mag|abs|ph|re|real|imag)\([\w.:,#+\- ]+\)", re.IGNORECASE
)
_TIME_WORDS = "time|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間"
_TIME = re.compile(
    r"(?:(?:elapsed|rel(?:ative)?|sample)[ _]?)?"
    rf"(?:t|time[ _]?stamp|date[ _/]?time|tout|tid|{_TIME_WORDS})"
    r"(?:\s*(?:[_/,.\- ]|[ _]in[ _])\s*(\w+))?",
    re.IGNORECASE,
)
_RATE = re.compile(r"fs|sr|(?:sampl(?:e|ing)|scan)(?:rate|freq(?:uency)?)|abtastrate")
_INTERVAL = re.compile(
    r"dt|ts|delta[tx]|tinterval|x?increment|xinc|hresolution|time(?:step|increment|interval)"
    r"|sampl(?:e|ing)(?:interval|period|time|step)"
)


def plain(text: str) -> str:
    """Text on one line, without control characters or padding."""
    kept = (c for c in text if c.isprintable() or c.isspace())
    return unicodedata.normalize("NFC", " ".join("".join(kept).split()))


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time in seconds, or None if it is not one."""
    return _SECONDS.get(unicodedata.normalize("NFKC", unit).lower().strip(" ."))


def is_unit(text: str) -> bool:
    """Whether a cell below a name looks like a unit."""
    return bool(seconds_in(text) or _UNIT.fullmatch(unicodedata.normalize("NFKC", text)))


def split_unit(heading: str) -> tuple[str, str]:
    """Split ``Force (N)``, ``Force [N]``, ``Force / N`` or ``Force in N``.

    The brackets of ``y(t)``, ``y[2]`` and a circuit's ``V(out)`` hold no unit.
    """
    if match := _BRACKETED.fullmatch(heading.translate(str.maketrans("（）［］", "()[]"))):
        name, unit = match[1], (match[2] or match[3] or "").strip()
        argument = re.fullmatch(r"[\d, ]*|[tkn](?:\s*[-+]\s*\d+)?", unit) or _is_probe(
            heading, unit
        )
        return (
            (name or heading, unit) if (name or is_unit(unit)) and not argument else (heading, "")
        )
    if match := _SPELLED.fullmatch(heading):
        name, unit = match[1] or match[3] or heading, match[2] or match[4]
        compound = " " not in heading and (is_unit(name) or is_unit(heading))  # as in rad/s
        if is_unit(unit) and unit not in "1-–" and not compound:
            return name, unit
    return heading, ""


def _is_probe(heading: str, inside: str) -> bool:
    """Whether the brackets name a node or a part, which may be spelled like a unit: ``V(g)``."""
    if not (probe := _PROBE.fullmatch(heading)):
        return False
    own = {"v": "V|(?i:volt)", "i": "A|(?i:amp)"}.get(probe[1].lower())
    return not is_unit(inside) or bool(own and not re.search(own, inside))


def mentions_time(name: str) -> bool:
    """Whether a name such as ``Test_Time`` or ``t2`` may be that of a time column."""
    return bool(re.search(rf"(?i:{_TIME_WORDS})|^t(?:_?(?:\d+|vec\w*|axis|sim)|_\w+)$", name))


def time_unit_of(name: str, unit: str, first: bool) -> str | None:
    """A time column's unit, empty if it states none; None if this is no time column."""
    match = _TIME.fullmatch(name)
    suffix = (match[1] or "") if match else ""
    if match and (not suffix or seconds_in(suffix)):
        temperature = name == "T" and not seconds_in(unit)
        return None if temperature else unit or suffix
    if first and not unit and len(name) > 2 and seconds_in(name) and name.lower() != "min":
        return name
    abscissa = first or name.lower() in ("x", "x-axis")
    return unit if abscissa and seconds_in(unit) else None


def stated_step(heading: str, value: float, unit: str = "") -> Step | None:
    """The step that a setting such as ``Fs = 400`` or ``Sample interval: 2 ms`` states, if any."""
    name, bracketed = split_unit(heading)
    unit = unit or bracketed
    if not unit and (suffixed := re.fullmatch(r"(.+)_([^_]+)", name)):
        stem, suffix = suffixed.groups()
        if seconds_in(suffix) or _RATE_UNIT.fullmatch(suffix):
            name, unit = stem, suffix
    key = re.sub(r"[\W_]", "", name).lower()
    if not 0 < value < float("inf"):
        return None
    if _RATE.fullmatch(key) and (hertz := _RATE_UNIT.fullmatch(unit or "Hz")):
        return Step(1 / (value * _HERTZ[hertz[1] or ""]))
    if _INTERVAL.fullmatch(key) and (not unit or seconds_in(unit)):
        return Step(value, unit)
    return None


def note_number(contents: Contents, name: str, value: float, unit: str = "") -> None:
    """A single number is a setting and no channel; it may state the sampling step."""
    step = stated_step(name.rpartition(".")[2], value, unit)
    contents.leave_out(name, f"it is the single number {value:g}", numbers=not step)
    if step:
        contents.steps[name] = step
