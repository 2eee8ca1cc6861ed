"""The library's messages advise keywords. On the command line they must advise flags."""

import re
from collections.abc import Callable

_VALUE = r"""(?:\[[^\]]*\]|\([^)]*\)|'[^']*'|"[^"]*")"""
_KEYWORDS = (
    "dim|time|bounds|method|missing|neighbors|device|lat|lon|xy|standardize|parameters|forcing"
    "|levels|error|over"
)
# Whole phrases first, where a flag is not simply the keyword's name.
_PHRASES = {
    r" In Python, .*?\](?:, lon=ds\[\"lon\"\])?\.(?= |$)": "",
    r" In Python, one is model\.forcing\.isel\([^)]*\)\.": "",
    r"\s+In\s+Python,\s+model\.plot\.\w+\s+shows\s+it\.": "",
    r"[Ll]eave standardize= at True": "Leave out --standardize and --no-standardize",
    r"use standardize=True": "leave out --standardize and --no-standardize",
    r"standardize=\(mean, sd\)": "--standardize MEAN SD",
    r"bounds=\(([^,]+), -?inf\)": r"bounds=(\1, None)",
    r"bounds=\(-inf,": "bounds=(None,",
    r"\brng=": "--seed",
    r"\bclient=": "--client",
    r"as with \.isel\((?:input_|xtm_)?file=\.\.\.\)": "by giving only their files",
    r"If that dimension is time, pass time='(?:input_|xtm_)?file'": (
        "If each file is one step of a run, name their time with --time"
    ),
    r"got size=": "got --size ",
    r"^size must": "--size must",
    r"model\.condition and model\.fill take": "--given and xtm fill take",
    r"\bcondition takes": "--given takes",
    r"model\.fill takes": "xtm fill takes",
    r"(?<!da)\.isel\((\w+)=\.\.\.\)": r"--isel \1=I:J",
    r"Select one, as in \.isel\(\w+=0\)": "Give a file that holds only one",
    r"forcing=False": "--no-forcing",
    r"(?<!da)\.isel\((\w+)=0\)": r"--isel \1=0",
    r"Drop such members with da\.dropna\([^)]*\)": "Leave them out, with --isel or as files",
    r"use da\.dropna\(dim\)": "use --isel",
    r"Open the file with mask_and_scale=True, or delete": "Delete",
    r"with model\.evaluate and model\.plot": "with xtm evaluate",
    r"Compare them with model\.plot\.fields": "Check them with xtm evaluate",
}
# What is left to do with xarray is to be done to the file.
_XARRAY = r"\b(da|xr)\.\w+|assign_coords|drop_duplicates|drop_vars|convert_calendar"


def as_flags(message: str) -> str:
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)
    message = _outside_calls(message, _with_flags)
    if re.search(_XARRAY, message):
        message += " (That is a step for xarray; write its result to a new file.)"
    return message


def _outside_calls(message: str, change: Callable[[str], str]) -> str:
    """The keywords of xarray's own functions stay."""
    parts = re.split(r"(\.\w+\([^()]*\))", message)
    return "".join(part if k % 2 else change(part) for k, part in enumerate(parts))


def _with_flags(text: str) -> str:
    def flag(match: re.Match[str]) -> str:
        words = re.findall(r"""[^\s,'"()\[\]]+""", match[2] or "")
        return " ".join([f"--{match[1]}", *(w.lower() if w == "None" else w for w in words)])

    # Followed by a bare value, as in "time=2001-01-01", a keyword is the label of a field.
    quoted = rf"(?<![\w-])({_KEYWORDS})=(?:({_VALUE})|(?=[\s,.;:]|$))"
    return re.sub(quoted, flag, re.sub(r"\bneighbors=(\d+)", r"--neighbors \1", text))
