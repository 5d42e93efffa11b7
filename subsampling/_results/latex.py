"""Text that LaTeX prints as it stands."""

import unicodedata

_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\n": " ",
}
_GREEK_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega")


def escape_latex(text: str) -> str:
    return "".join(_SPECIAL.get(character) or _greek(character) for character in text)


def _greek(character: str) -> str:
    """pdfLaTeX reads accented Latin letters, but Greek ones only as mathematics."""
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if len(words) != 4 or words[0] != "GREEK" or words[2] != "LETTER":
        return character
    if words[1] == "SMALL":
        return "o" if words[3] == "OMICRON" else f"$\\{words[3].lower()}$"
    return f"$\\{words[3].title()}$" if words[3].title() in _GREEK_CAPITALS else character
