"""Encoders are large, so their memory must not follow the number of responses."""

import brotli
import psutil

from hedgecache.proxy.compression.recoder import Recoder
from tests.support.origin import noise

TEXT = noise(2**14).hex().encode()
MIB = 2**20


def memory():
    return psutil.Process().memory_info().rss


def test_a_finished_recoder_holds_no_encoder():
    before, recoders = memory(), []
    for _ in range(400):
        recoders.append(Recoder(b"identity", b"br"))
        assert brotli.decompress(recoders[-1].at_once(TEXT)) == TEXT
    assert memory() - before < 25 * MIB


def test_a_crowd_of_unfinished_bodies_gets_lighter_encoders_until_it_is_gone():
    alone, before, crowd = Recoder(b"identity", b"br").at_once(TEXT), memory(), []
    for _ in range(400):
        recoder = Recoder(b"identity", b"br")
        crowd.append((recoder, b"".join([*recoder.feed(TEXT), recoder.flush()])))
    assert memory() - before < 250 * MIB
    for recoder, start in crowd[::8]:
        assert brotli.decompress(start + recoder.finish()) == TEXT
    crowd.clear()  # the rest are abandoned
    assert Recoder(b"identity", b"br").at_once(TEXT) == alone
