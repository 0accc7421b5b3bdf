import json

import pytest

pytestmark = pytest.mark.timeout(600)

CREDENTIALS = [{"Authorization": "alice"}, {"X-API-Key": "alice"}, {"Cookie": "_ga=1; sid=alice"}]


@pytest.fixture(scope="module")
def site(bare_site):
    site = bare_site
    site.put_behind_recipe("api")
    server = site.installed / "api/bin/uvicorn", "--port", site.port
    site.serve(*server, "--app-dir", site.sources / "api", "shop:app", PYTHONDONTWRITEBYTECODE="1")
    return site


def ask(site, query, headers=None, **variables):
    body = json.dumps({"query": query, "variables": variables}).encode()
    headers = {"Content-Type": "application/json"} | (headers or {})
    answer = site.node.get("/graphql", headers, "POST", body)
    return answer.json["data"], answer.hit


def test_twelve_views_cost_one_render(site):
    assert site.renders_of_twelve_views("/products/tea") == 1


def test_reordered_parameters_hit_and_none_is_lost(site):
    site.get("/search?tag=a&utm_source=mail&tag=b")
    again = site.get("/search?utm_source=mail&tag=a&tag=b")
    assert (again.hit, again.json) == (True, {"tags": ["a", "b"], "source": "mail"})
    assert site.get("/search?utm_source=mail&tag=b&tag=a").json["tags"] == ["b", "a"]
    assert site.get("/search?tag=a&tag=b").json["source"] == ""


def test_each_caller_gets_their_own_answer_from_a_careless_endpoint(site):
    for _ in range(2):
        for headers in CREDENTIALS:
            assert site.get("/me", headers).json == "alice"
            assert ask(site, "{ me }", headers) == ({"me": "alice"}, False)
        by_query = site.get("/me?api_key=alice")
        assert (by_query.json, by_query.hit) == ("alice", False)
        assert (site.get("/me").json, ask(site, "{ me }")[0]) == ("nobody", {"me": "nobody"})


@pytest.mark.parametrize("status", [200, 400, 401, 403, 404, 410, 429, 500, 503])
def test_what_states_no_lifetime_stays_with_its_caller(site, status):
    for shop in ("one", "two"):
        answer = site.get(f"/invoices/{status}", {"X-Shop": shop})
        assert (answer.status, answer.body) == (status, shop.encode())


@pytest.mark.parametrize("path", ["/favicon.ico", "/products/none"])
def test_a_public_404_lasts_ten_seconds(site, path):
    first, second = site.get(path), site.get(path)
    assert (first.status, second.hit, int(second.cache["ttl"]) <= 10) == (404, True, True)


def test_a_put_ends_a_404_at_once(site):
    assert site.get("/products/jam").status == 404
    site.get("/products/jam", {"Price": 2, "Authorization": "alice"}, "PUT")
    assert site.get("/products/jam").json == 2


def test_graphql_queries_hit_by_their_variables_and_every_mutation_runs(site):
    query = "query ($name: String!) { price(name: $name) }"
    for hit in (False, True):
        assert ask(site, query, name="tea") == ({"price": 3}, hit)
        assert ask(site, query, name="cake") == ({"price": 5}, hit)
    assert [ask(site, "mutation { order }")[0]["order"] for _ in range(3)] == [1, 2, 3]
