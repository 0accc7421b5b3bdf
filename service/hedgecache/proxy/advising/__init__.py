"""Evidence for `hedgecache advise`: which cookies and parameters change no page."""
