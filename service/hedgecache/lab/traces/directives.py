"""What `--log-format` is given: nginx's or Apache's format, alone or in its whole directive."""

import re

from hedgecache.errors import UserError
from hedgecache.lab.traces.template import Template

_LONGEST = 8192
_FREE_TEXTS = 2  # each multiplies the time that it takes to find that a line does not fit
_STRING = r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\""""
_DIRECTIVE = re.compile(r"(?:log_format\s+\S+(?:\s+escape=\w+)?|LogFormat)\s+(?=['\"])", re.I)
_APACHE = re.compile(r"%!?[\d,]*[<>]?(?:\{([^}]*)\})?[<>]?(\^\w\w|[A-Za-z%])")
_LETTERS = {
    "%": "%",
    "r": "${request}",
    "s": "${status}",
    "b": "${body_bytes_sent}",
    "B": "${body_bytes_sent}",
    "O": "${bytes_sent}",
    "m": "${request_method}",
    "U": "${uri}",
    "q": "${args}",
    "v": "${server_name}",
    "V": "${host}",
    "p": "${server_port}",
    "t": "[${time_local}]",
}


def compile_format(given: str) -> Template:
    if len(given) > _LONGEST:
        raise UserError(f"--log-format: longer than {_LONGEST:,} characters")
    text = given.strip()
    if directive := _DIRECTIVE.match(text):
        text = "".join(map("".join, re.findall(_STRING, text[directive.end() :], re.DOTALL)))
    elif re.fullmatch(r"('[^']*'\s*)+;?", text):  # nginx's strings, without the directive's name
        text = "".join(re.findall(r"'([^']*)'", text))
    text = re.sub(r"\\(['\"tn\\])", lambda m: {"t": "\t", "n": ""}.get(m[1], m[1]), text).strip()
    if not re.search(r"\$\{?\w", text):
        text = _APACHE.sub(_translate, text)
    template = Template("--log-format", text)
    if not template.columns.layout.target:
        raise UserError(
            "--log-format: no field holds the URL: it needs $request, $request_uri or $uri"
            " (in Apache, %r or %U), in single quotes so that the shell leaves them alone"
        )
    if template.free_texts > _FREE_TEXTS:
        raise UserError(
            f"--log-format: more than {_FREE_TEXTS} fields have spaces and no quotes:"
            " end the format after the last field that matters"
        )
    return template


def _translate(directive: re.Match[str]) -> str:
    argument, letter = directive.groups()
    if argument is None or letter == "p":
        return _LETTERS.get(letter, "${_" + letter[-1] + "}")
    if letter == "t":
        argument = argument.removeprefix("begin:").removeprefix("end:")
        if " " in argument or "%c" in argument:
            return "${time_formatted}"
        if argument in ("sec", "msec", "usec") or re.search("%[THXRs]", argument):
            return "${timestamp}"
        return "${date}" if re.search("%[deFDx]", argument) else "${_t}"
    prefix = {"i": "http_", "o": "sent_http_"}.get(letter, "_x")
    return "${" + prefix + re.sub(r"\W", "_", argument.lower(), flags=re.ASCII) + "}"
