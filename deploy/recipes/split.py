import random

PAGES = ("/", "/pricing")
VARIANTS = ("a", "b")


def on_request(request):
    if request.path in PAGES:
        variant = request.cookies.get("variant")
        if variant not in VARIANTS:
            variant = random.choice(VARIANTS)
        request.headers["x-variant"] = variant
        request.key_parts.append(variant)


def on_deliver(request, response):
    if request.path in PAGES:
        variant = request.headers["x-variant"]
        response.headers.add("set-cookie", f"variant={variant}; Path=/; Max-Age=2592000")
