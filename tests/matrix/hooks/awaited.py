"""As `plain.py`, but awaited, which keeps requests off the fast path."""


async def on_request(request):
    if role := request.headers.get("x-role"):
        request.key_parts.append(role)
        request.headers["x-rank"] = role.upper()


async def on_fetch(request, response):
    response.headers["x-fetched-for"] = request.headers.get("x-role", "anyone")


async def on_deliver(request, response):
    response.headers["x-delivered-to"] = request.headers.get("x-visit", "0")
