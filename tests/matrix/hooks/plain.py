"""Keys by a header, and edits a header at each step. `terms.py` says what is to come of it."""


def on_request(request):
    if role := request.headers.get("x-role"):
        request.key_parts.append(role)
        request.headers["x-rank"] = role.upper()


def on_fetch(request, response):
    response.headers["x-fetched-for"] = request.headers.get("x-role", "anyone")


def on_deliver(request, response):
    response.headers["x-delivered-to"] = request.headers.get("x-visit", "0")
