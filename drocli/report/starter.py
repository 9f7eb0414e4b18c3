"""A survey of a table, written as a short commented spec."""

import json
import re
import textwrap
from typing import Any

from drocli.catalogue import problem_type_named
from drocli.inputs.survey import Survey
from drocli.report.text import context_text, label

MANY_FEATURES = 6
_SAFE = re.compile(r"[^\W\d][\w ]*(?<! )")
_YAML_WORDS = ("null", "true", "false", "yes", "no", "on", "off")


def _scalar(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_scalar(key)}: {_scalar(each)}" for key, each in value.items()) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return context_text(value, exact=True)
    plain = _SAFE.fullmatch(value) and value.lower() not in _YAML_WORDS
    return value if plain else json.dumps(value, ensure_ascii=not value.isprintable())


def _list(names: list[str]) -> str:
    # Spaces inside a name are hidden, so that only the ones between names can break the line.
    text = "[" + ", ".join(_scalar(name).replace(" ", "\0") for name in names) + "]"
    lines = textwrap.wrap(text, 86, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(lines).replace("\0", " ")


def _term(name: str) -> str:
    return name if name.isidentifier() and name.lower() not in ("and", "or", "not", "in") else f"`{name}`"


def _remark(line: str, comment: str) -> str:
    return f"{line:<28}  # {comment}"


def starter_text(survey: Survey) -> str:
    lines = [
        f"# A starter spec for {label(survey.name, 70)}. Check each guess, and set the costs.",
        *_problem(survey),
    ]
    values = survey.group | survey.features
    if survey.features:
        lines.append(f"features: {_list(list(survey.features))}")
    if values:
        lines.append(_remark("context:", "from the last row; give today's with --context"))
        lines += [f"  {_scalar(name)}: {_scalar(value)}" for name, value in values.items()]
    lines += ["ambiguity:", _remark("  budget: tune", "or {excess: 0.05}")]
    if len(survey.features) >= MANY_FEATURES:
        lines.append(_remark("  metric: learned", "with many features, learn which ones matter"))
    data = _data(survey)
    return "\n".join(lines + (["data:", *data] if data else [])) + "\n"


def _problem(survey: Survey) -> list[str]:
    lines = ["problem:", f"  type: {survey.kind}", f"  outcomes: {_list(survey.outcomes)}"]
    own = problem_type_named(survey.kind).starter(list(map(_term, survey.outcomes)))
    return lines + [_remark(f"  {key}: {_scalar(value)}", remark) for key, value, remark in own]


def _data(survey: Survey) -> list[str]:
    lines = [f"  {key}: {_scalar(value)}" for key, value in survey.reading.items()]
    if survey.time:
        lines.append(f"  time: {_scalar(survey.time)}")
    if survey.group:
        lines.append(_remark(f"  group_by: {_list(list(survey.group))}", "each is a series of its own"))
    if survey.categories:
        lines.append(_remark(f"  categories: {_list(survey.categories)}", "codes, not amounts"))
    if survey.closed:
        lines.append(
            _remark(f"  where: {_scalar(_term(survey.closed) + ' = 0')}", "the other rows have no sales")
        )
    if survey.gaps:
        lines.append(_remark("  missing: drop", "some cells are empty"))
    if survey.prices:
        lines.append(_remark("  prices: true", "turn the outcomes into returns"))
    if survey.index:
        rule = f"{{volatility: 20, of: {_scalar(survey.index)}, returns: true}}"
        lines += [_remark("  derive:", "fills itself in for the next period"), f"    volatility: {rule}"]
    return lines
