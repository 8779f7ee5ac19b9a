"""Put entries in order."""

from ....jit.subset import Words


def order(out: Words, spare: Words, keys: Words, count: int) -> None:
    """The places of the keys in rising order, by a stable merge sort. `spare` is as long."""
    for i in range(count):
        out[i] = i
    width = 1
    while width < count:
        _merge_runs(spare, out, keys, count, width)
        _merge_runs(out, spare, keys, count, 2 * width)
        width *= 4


def _merge_runs(out: Words, source: Words, keys: Words, count: int, width: int) -> None:
    start = 0
    while start < count:
        middle, end = min(start + width, count), min(start + 2 * width, count)
        left, right = start, middle
        while left < middle and right < end:
            a, b = source[left], source[right]
            second = int(keys[b] < keys[a])
            out[left + right - middle] = a + second * (b - a)
            left, right = left + 1 - second, right + second
        for i in range(left, middle):
            out[i + right - middle] = source[i]
        for i in range(right, end):
            out[i] = source[i]
        start = end
