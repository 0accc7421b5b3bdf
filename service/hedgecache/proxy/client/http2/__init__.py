"""HTTP/2, on nghttp2."""
