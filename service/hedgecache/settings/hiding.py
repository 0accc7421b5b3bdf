"""Which of the preset's rules the operator's own hide, for `hedgecache check`."""

from collections.abc import Iterator, Sequence

from hedgecache.semantics.globs import covers, overlap
from hedgecache.settings.schema import PresetRule, Rule


def hidden_rules(rules: Sequence[Rule]) -> Iterator[str]:
    for number, rule in enumerate(rules, 1):
        if isinstance(rule, PresetRule) or "path" not in rule.model_fields_set:
            continue
        paths = [
            later.path
            for later in rules[number:]
            if isinstance(later, PresetRule)
            and not (rule.bypass and later.bypass)
            and overlap(rule.path, later.path)
        ]
        own = "*" if rule.path == "/*" else rule.path  # every path begins with a slash
        whole = [path for path in paths if covers(own, path)]
        partly = [path for path in paths if path not in whole]
        host = "" if rule.host == "*" else f"host {rule.host} and "
        for how, hidden in (("hides", whole), ("partly hides", partly)):
            if hidden:
                yield (
                    f"rule {number}, for {host}path {rule.path}, {how} the preset's"
                    f" rule{'s' * (len(hidden) > 1)} for {', '.join(hidden)}"
                )
