"""The bounded cache."""

from concurrent.futures import ThreadPoolExecutor

from newtonx._support.cache import BoundedCache


def test_the_least_recently_used_entry_is_dropped():
    cache = BoundedCache(2)
    cache.add("a", 1)
    cache.add("b", 2)
    cache.get("a")
    cache.add("c", 3)
    assert [cache.get(key) for key in "abc"] == [1, None, 3]


def test_sizes_count_and_the_newest_entry_stays():
    cache = BoundedCache(10)
    for key, size in zip("abc", (4, 4, 5), strict=True):
        cache.add(key, key, size)
    assert [cache.get(key) for key in "abc"] == [None, "b", "c"]
    cache.add("d", "d", 11)
    assert [cache.get(key) for key in "bcd"] == [None, None, "d"]


def test_replacing_and_clearing_free_the_room():
    cache = BoundedCache(10)
    cache.add("a", 0, 9)
    cache.clear()
    for key, value in zip("abb", (1, 2, 3), strict=True):
        cache.add(key, value, 5)
    assert [cache.get(key) for key in "ab"] == [1, 3]


def test_a_key_that_cannot_be_hashed_matches_nothing():
    cache = BoundedCache(2)
    assert [cache.get_or_make((1, []), make) for make in (int, str)] == [0, ""]
    assert len(cache) == 0


def test_a_value_is_made_once_and_may_be_made_from_another():
    cache = BoundedCache(2)
    made = cache.get_or_make("outer", lambda: cache.get_or_make("inner", dict))
    assert cache.get_or_make("outer", dict) is made is cache.get("inner")


def test_threads_share_a_cache():
    cache, keys = BoundedCache(5), [k * k % 17 for k in range(2000)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda key: cache.get_or_make(key, lambda: -key), keys)) == [-key for key in keys]
    assert len(cache) == 5
