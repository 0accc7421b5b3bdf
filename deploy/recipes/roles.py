import base64
import hmac
import json
import os
import time

SECRET = os.environ["TOKEN_SECRET"].encode()


def on_request(request):
    # Only we may name a role. PHP and WSGI read X_Role as X-Role.
    for name in list(request.headers):
        if name.replace("_", "-") == "x-role":
            del request.headers[name]
    if request.method not in ("GET", "HEAD") or not request.path.startswith("/members/"):
        return
    role = role_in(request.cookies.get("token", ""))
    if role is None:
        request.bypass = True  # the origin asks them to log in
        return
    # The origin learns the role and not the user, so the page suits all who have that role.
    del request.headers["cookie"]
    request.headers["x-role"] = role
    request.key_parts.append(role)


def role_in(token):
    """The role in a JWT, if it is signed with HS256 and has not expired."""
    try:
        head, payload, signature = token.split(".")
        expected = hmac.digest(SECRET, f"{head}.{payload}".encode(), "sha256")
        if not hmac.compare_digest(base64.urlsafe_b64decode(signature + "=="), expected):
            return None
        claims = json.loads(base64.urlsafe_b64decode(payload + "=="))
        return claims["role"] if time.time() < claims["exp"] else None
    except (ValueError, KeyError):
        return None
