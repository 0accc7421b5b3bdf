import os
import re
import tomllib
from itertools import product
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedgecache.errors import UserError
from hedgecache.semantics.globs import covers, matcher, overlap
from hedgecache.settings.hiding import hidden_rules
from hedgecache.settings.presets import PRESETS, preset_text
from hedgecache.settings.schema import RouteSettings, Rule, Settings
from hedgecache.settings.sources import flag_name, load
from hedgecache.settings.units import parse_address, parse_duration, parse_size

PAGE = (Path(__file__).parents[1] / "docs" / "settings.md").read_text()
EXAMPLE = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
ORIGIN = 'origin = "http://127.0.0.1:3000"\n'


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.upper().startswith("HEDGECACHE_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def read(tmp_path):
    def settings(content, **flags):
        path = tmp_path / "settings.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(Settings, flags, path)

    return settings


def test_flags_beat_variables_which_beat_the_file(read, monkeypatch):
    monkeypatch.setenv("HEDGECACHE_WORKERS", "3")
    monkeypatch.setenv("HEDGECACHE_PARTITIONS", "3")
    settings = read(ORIGIN + "workers = 2\npartitions = 2\nmax_variants = 2", workers="4")
    assert (settings.workers, settings.partitions, settings.max_variants) == (4, 3, 2)


def test_a_budget_of_one_kind_overrides_the_other_kind_from_further_down(read):
    settings = read(ORIGIN + 'max_size = "1GiB"', max_objects="10")
    assert (settings.max_size, settings.capacity) == (None, 10)


def test_the_partitions_shares_add_up_to_the_budget(read):
    settings = read(ORIGIN + "max_objects = 100\npartitions = 7")
    assert sum(settings.partition_options(index).capacity for index in range(7)) == 100


def test_a_rule_inherits_what_it_leaves_out(read):
    admin, static, rest = read(EXAMPLE).resolved_rules()
    assert admin.bypass
    assert admin.origin == rest.origin != static.origin
    assert static.drop_params == ("utm_*", "gclid")
    assert (static.force_ttl, rest.force_ttl) == (86400, None)


@pytest.mark.parametrize(
    "saved",
    [
        EXAMPLE.encode("utf-8-sig"),
        EXAMPLE.encode("utf-16"),
        EXAMPLE.encode("utf-16-be"),
        EXAMPLE.encode("utf-32"),
        EXAMPLE.replace("\n", "\r\n"),
        EXAMPLE.replace("\n", "\r"),
        EXAMPLE.replace("max_size", "Max-Size").replace("force_ttl", "FORCE_TTL"),
    ],
    ids=["bom", "utf-16", "big-endian", "utf-32", "crlf", "cr", "letter case"],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, saved):
    assert read(saved) == read(EXAMPLE)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "no origin"),
        (ORIGIN + "max_sise = 1", r"max_sise: unknown key \(did you mean max_size"),
        (ORIGIN + 'max_size = "big"', "max_size: 'big' is not a size"),
        (ORIGIN + 'experts = "lru,mru"', "experts: 'mru' is no expert"),
        (ORIGIN + 'purge_aliases = "/a/*.json"', "purge_aliases: .* is not a path such as"),
        (ORIGIN + 'purge_aliases = "/a*{path}"', "purge_aliases: .* is not a path such as"),
        (ORIGIN + 'purge_aliases = "{path}/*"', "purge_aliases: .* is not a path such as"),
        (ORIGIN + "workers = 0", "workers: should be greater than or equal to 1, not 0"),
        (ORIGIN + "max_size = 1\nmax_objects = 1", "give one budget"),
        (
            ORIGIN + "[[rules]]\n[[rules]]\nforce_ttl = -1",
            r"rules\[2\].force_ttl: -1 is not a time",
        ),
        (ORIGIN + "[[rules]]\nworkers = 2", r"rules\[1\].workers: may stand only at the top level"),
        (ORIGIN + "[rules]\nbypass = true", r"each headed \[\[rules\]\]"),
        (ORIGIN + "workers = 1\nWorkers = 2", "workers is given twice"),
        (ORIGIN + 'tls_cert = "absent.pem"', "tls_cert: there is no file absent.pem"),
        ('origin = "example.com"', "origin: 'example.com' is not a URL"),
        ('origin = "http://example.com/app"', "has a path"),
        ('origin = "http://example.com:99999"', "origin: Port out of range"),
        ("origin = ", "not valid TOML.*line 1|end of document"),
        (b"\n# caf\xe9", "line 2 is not UTF-8"),
        pytest.param("#" * 2**20 + "#", "at most 1 MiB", id="huge"),
    ],
)
def test_a_bad_file_gives_one_line_that_names_the_cause(read, content, complaint):
    with pytest.raises(UserError, match=complaint) as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_an_error_names_the_flag_or_variable_that_it_came_from(read, monkeypatch):
    with pytest.raises(UserError, match=r"^--hot-size: "):
        read(ORIGIN, hot_size="lots")
    monkeypatch.setenv("HEDGECACHE_HOT_SIZE", "lots")
    with pytest.raises(UserError, match=r"^HEDGECACHE_HOT_SIZE: "):
        read(ORIGIN)


@pytest.mark.parametrize("line", ['admin_token = "hunter 2"', 'origin = "http://a:hunter@b"'])
def test_an_error_does_not_repeat_a_secret(read, line):
    with pytest.raises(UserError) as caught:
        read(line)
    assert "hunter" not in str(caught.value)


@pytest.mark.parametrize("name", PRESETS)
def test_a_printed_preset_is_a_file_with_the_same_effect(read, name):
    printed, named = read(ORIGIN + preset_text(name)), read(ORIGIN, preset=name.upper())
    assert printed.resolved_rules()[-1].bypass_cookies == named.bypass_cookies
    same = {"experts", "rules"}
    assert printed.model_dump(include=same) == named.model_dump(include=same)
    assert named.preserve_host


def test_a_preset_is_read_below_the_file_variables_and_flags(read, monkeypatch):
    monkeypatch.setenv("HEDGECACHE_PRESET", "site")
    monkeypatch.setenv("HEDGECACHE_EXPERTS", "lru")
    settings = read(ORIGIN + 'drop_params = ["a"]', preserve_host=False)
    assert (settings.experts, settings.drop_params) == (("lru",), ("a",))
    assert (settings.preserve_host, "_ga" in settings.ignore_cookies) == (False, True)
    with pytest.raises(UserError, match=r"^--preset: 'sight' is no preset: choose from .*site"):
        read(ORIGIN, preset="sight")


@pytest.mark.parametrize("name", PRESETS)
def test_a_rule_without_a_path_keeps_all_of_a_presets_rules_for_its_hosts(read, name):
    values = 'origin = "http://b"\nbypass_other_cookies = true\ndefault_ttl = 7\n'
    alone = read(values, preset=name).resolved_rules()
    ruled = read(f'{ORIGIN}[[rules]]\nhost = "b"\n{values}', preset=name).resolved_rules()
    assert ruled[: len(alone)] == [rule.model_copy(update={"host": "b"}) for rule in alone]
    assert ruled[len(alone) :] == read(ORIGIN, preset=name).resolved_rules()


def test_a_copy_of_a_presets_rule_is_still_the_presets(read):
    text = ORIGIN + '[[rules]]\nhost = "b"\n[[rules]]\npath = "/admin/*"\nbypass = true'
    first = read(text, preset="django").resolved_rules()[0]
    assert (first.host, first.path, first.bypass) == ("b", "/admin/*", True)


@pytest.mark.parametrize(
    ("rule", "ending"),
    [
        ('host = "a"', None),
        ('path = "/blog/*"', None),
        ('path = "/admin*"\nbypass = true', None),
        ('path = "/admin*"', "path /admin*, hides the preset's rule for /admin/*"),
        ('path = "/admin/a"', ", partly hides the preset's rule for /admin/*"),
        ('path = "/*"\nbypass = true', ", hides the preset's rules for /static/*, /media/*"),
        ('path = "*"', "preset's rules for /admin/*, /django-admin/*, /static/*, /media/*"),
        ('host = "a"\npath = "/[r-t]*.css"', "partly hides the preset's rule for /static/*"),
    ],
)
def test_the_presets_rules_that_a_rule_hides_are_named(read, rule, ending):
    lines = hidden_rules(read(f"{ORIGIN}[[rules]]\n{rule}", preset="django").rules)
    assert [line[-len(ending or "") :] for line in lines] == [ending] * bool(ending)


GLOBS = st.lists(st.sampled_from([*"ab*?", "[ab]", "[!a]"]), max_size=3).map("".join)
TEXTS = [bytes(text) for length in range(7) for text in product(b"abc", repeat=length)]


@given(GLOBS, GLOBS)
def test_globs_overlap_and_cover_as_the_texts_that_fit_them_do(one, other):
    ours, theirs = (set(filter(matcher((glob,)), TEXTS)) for glob in (one, other))
    assert overlap(one, other) == bool(ours & theirs)
    assert ours >= theirs or not covers(one, other)
    assert covers(one + "*", one + other)


def test_units_read_as_people_write_them():
    assert [parse_size(s) for s in (7, "256MB", "1 GiB", "1.5k")] == [7, 256e6, 2**30, 1500]
    assert [parse_duration(s) for s in (2, "250ms", "5m", "1D")] == [2, 0.25, 300, 86400]
    assert [str(parse_address(s)) for s in (80, "[::1]:80")] == ["127.0.0.1:80", "[::1]:80"]


@given(st.sampled_from(list(Settings.model_fields)), st.text())
def test_any_text_for_any_flag_is_accepted_or_refused_in_words(name, text):
    try:
        settings = load(Settings, {"origin": "http://127.0.0.1:1", name: text})
    except UserError as error:
        assert str(error).startswith(
            (flag_name(name), "no origin", "tls_", "redirect_to_https", "proxy_protocol")
        )
    else:
        assert name in settings.model_fields_set


def test_the_settings_page_is_in_step_with_the_code():
    rows = re.findall(r"^\| `([\w-]+)[^`]*` \| ?(`[^`]*`|off|) \| (.*) \|$", PAGE, re.MULTILINE)
    only_in_rules = Rule.model_fields.keys() - RouteSettings.model_fields.keys()
    fields = {flag_name(name): field for name, field in Settings.model_fields.items()}
    fields |= {name: Rule.model_fields[name] for name in only_in_rules}
    del fields["--rules"], fields["--sites"]

    def shown(default):
        return "off" if default is False else "" if default in (None, (), "") else f"`{default}`"

    documented = {name: (default, text) for name, default, text in rows if not text.startswith("`")}
    assert documented == {name: (shown(f.default), f.description) for name, f in fields.items()}
    assert tomllib.loads(EXAMPLE)["rules"]
