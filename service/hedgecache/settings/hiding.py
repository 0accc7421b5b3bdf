"""Which of the preset's rules the operator's own hide, for `hedgecache check`."""

from collections.abc import Iterator, Sequence

from hedgecache.semantics.globs import covers, overlap
from hedgecache.settings.rules import PresetRule, Rule
from hedgecache.settings.values import listed


def hidden_rules(rules: Sequence[Rule]) -> Iterator[str]:
    for number, rule in enumerate(rules, 1):
        if isinstance(rule, PresetRule) or "path" not in rule.model_fields_set:
            continue
        # Every path begins with a slash.
        own = ["*" if path == "/*" else path for path in listed(rule.path)]
        paths = [
            path
            for later in rules[number:]
            if isinstance(later, PresetRule) and not (rule.bypass and later.bypass)
            for path in listed(later.path)
            if any(overlap(each, path) for each in listed(rule.path))
        ]
        always = rule.method == rule.query == "*"
        whole = [path for path in paths if always and any(covers(each, path) for each in own)]
        partly = [path for path in paths if path not in whole]
        hosts, mine = (", ".join(listed(each)) for each in (rule.host, rule.path))
        host = "" if hosts == "*" else f"host {hosts} and "
        for how, hidden in (("hides", whole), ("partly hides", partly)):
            if hidden:
                yield (
                    f"rule {number}, for {host}path {mine}, {how} the preset's"
                    f" rule{'s' * (len(hidden) > 1)} for {', '.join(hidden)}"
                )
