"""What `init` guessed about a table, written as a short commented spec."""

import json
import re
import shlex
import textwrap
from typing import Any

from drocli.data.guess import SpecGuess
from drocli.errors import listing
from drocli.report.text import context_text, inert, label
from drocli.spec import Data

_DATA_KEYS = list(Data.model_fields)
_SAFE = re.compile(r"[^\W\d][\w ]*(?<! )")
_YAML_WORDS = ("null", "true", "false", "yes", "no", "on", "off")


def _scalar(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_scalar(key)}: {_scalar(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return _list(value)
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return context_text(value, exact=True)
    plain = _SAFE.fullmatch(value) and value.lower() not in _YAML_WORDS
    return value if plain else json.dumps(value, ensure_ascii=not value.isprintable())


def _list(names: list[Any]) -> str:
    # Spaces inside a name are hidden, so that only the ones between names can break the line.
    text = "[" + ", ".join(_scalar(name).replace(" ", "\0") for name in names) + "]"
    lines = textwrap.wrap(text, 86, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(lines).replace("\0", " ")


def _remark(line: str, comment: str) -> str:
    return f"{line:<28}  # {comment}" if comment else line


def _keys(keys: list[tuple[str, Any, str]]) -> list[str]:
    return [_remark(f"  {key}: {_scalar(value)}", remark) for key, value, remark in keys]


def explanations(survey: SpecGuess) -> list[str]:
    """Why columns are left out, and how else the table could be read."""
    unused = [f"left out {listing(map(label, names), 6)}: {why}." for why, names in survey.reasons().items()]
    return [*unused, *(" ".join(inert(doubt).split()) + "." for doubt in survey.doubts)]


def next_steps(survey: SpecGuess, data: str, spec: str | None) -> str:
    files = f"{shlex.quote(data)} --spec {shlex.quote(spec or 'spec.yaml')}"
    start = f"wrote {spec}. Set the costs in it" if spec else "save this as spec.yaml and set the costs"
    decide = f"plan {files}` gives the next orders" if survey.forecast else f"solve {files}` decides"
    return f"{start}. Then `drotrimm {decide}, and `drotrimm backtest {files}` tries the spec on the past."


def starter_text(survey: SpecGuess) -> str:
    lines = [
        f"# A starter spec for {label(survey.name, 70)}. Check each guess, and set the costs.",
        *(f"# Warning: {' '.join(inert(warning).split())}" for warning in survey.warnings),
        *(f"# {line[0].upper()}{line[1:]}" for line in explanations(survey)),
        "problem:",
        f"  type: {survey.kind}",
        f"  outcomes: {_list(survey.outcomes)}",
        *_keys(survey.problem_keys()),
    ]
    if forecast := survey.forecast_key:
        lines.append(_remark(f"forecast: {forecast[0]}", forecast[1]))
    if survey.features:
        lines.append(f"features: {_list(survey.features)}")
    if survey.context:
        lines.append(_remark("context:", _context_remark(survey)))
        lines += [f"  {_scalar(name)}: {_scalar(value)}" for name, value in survey.context.items()]
    lines += ["ambiguity:", _remark("  budget: tune", "or {excess: 0.05}")]
    if survey.metric == "learned":
        lines.append(_remark("  metric: learned", "with many features, learn which ones matter"))
    if survey.tune:
        lines += ["tune:", *_keys(survey.tune)]
    return "\n".join(lines + _data(survey)) + "\n"


def _context_remark(survey: SpecGuess) -> str:
    if set(survey.context) <= set(survey.data.get("group_by", [])):
        return "the largest series; name another with --context"
    return "from the last row; give today's with --context"


def _data(survey: SpecGuess) -> list[str]:
    lines = ["data:"] if survey.data else []
    for key in sorted(survey.data, key=_DATA_KEYS.index):
        value, remark = survey.data[key], survey.remarks.get(key, "")
        if isinstance(value, dict) and value:
            lines.append(_remark(f"  {key}:", remark))
            lines += [f"    {_scalar(name)}: {_scalar(rule)}" for name, rule in value.items()]
        else:
            lines += _keys([(key, value, remark)])
    return lines
