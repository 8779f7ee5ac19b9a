"""Dense linear algebra on matrices that are stored by columns, `ld` entries apart.

A result's `ld` is a whole number of `Pack`s, so that no store needs a mask.
"""

from ....jit.subset import (
    PACK_BYTES,
    Pack,
    Reals,
    address_of,
    fused,
    leading,
    load,
    stack_words,
    store,
    total,
)

LANES = 8
"""Of a `Pack`. It is set when this module is compiled."""
ADD, LOWER = 1, 2
"""Flags of `add_scaled_product`: keep what `c` holds; skip what lies wholly above the diagonal."""
# A block of `a` of this depth and height stays in the L2 cache (Goto and van de Geijn 2008).
DEPTH, _HEIGHT = 64, 256


def _tiles(
    c: Reals,
    ldc: int,
    a: Reals,
    lda: int,
    b: Reals,
    down: int,
    across: int,
    rows: int,
    columns: int,
    depth: int,
    adding: int,
) -> None:
    """Up to four columns of a product, a `Pack` of each at a time."""
    # A column that is absent repeats the first, so that nothing outside is touched.
    one, two, three = int(columns > 1), 2 * int(columns > 2), 3 * int(columns > 3)
    second, third, fourth = one * across, two * across, three * across
    one, two, three = one * ldc, two * ldc, three * ldc
    i = 0
    while i < rows:
        out, left, right = c + i, a + i, b
        c0, c1, c2, c3 = Pack(0.0), Pack(0.0), Pack(0.0), Pack(0.0)
        if adding:
            c0, c1, c2, c3 = load(out), load(out + one), load(out + two), load(out + three)
        for _ in range(depth):
            column = load(left)
            c0, c1 = fused(column, Pack(right[0]), c0), fused(column, Pack(right[second]), c1)
            c2, c3 = fused(column, Pack(right[third]), c2), fused(column, Pack(right[fourth]), c3)
            left, right = left + lda, right + down
        store(out, c0)
        store(out + one, c1)
        store(out + two, c2)
        store(out + three, c3)
        i += LANES


def multiply(
    c: Reals,
    ldc: int,
    a: Reals,
    lda: int,
    b: Reals,
    down: int,
    across: int,
    rows: int,
    columns: int,
    depth: int,
) -> None:
    """`c = a @ b`, where `b[k, j]` is at `k * down + j * across`."""
    for k in range(0, depth, DEPTH):
        for i in range(0, rows, _HEIGHT):
            left, height, part = a + (i + k * lda), min(rows - i, _HEIGHT), min(depth - k, DEPTH)
            for j in range(0, columns, 4):
                out, right = c + (i + j * ldc), b + (k * down + j * across)
                _tiles(out, ldc, left, lda, right, down, across, height, columns - j, part, k)


def add_scaled_product(
    c: Reals,
    ldc: int,
    a: Reals,
    b: Reals,
    ld: int,
    scales: Reals,
    rows: int,
    columns: int,
    depth: int,
    flags: int,
) -> None:
    """`c += a @ diag(scales) @ b.T`."""
    scaled = Reals((address_of(stack_words((DEPTH + 1) * PACK_BYTES // 8)) | (PACK_BYTES - 1)) + 1)
    for k in range(0, depth, DEPTH):
        adding, part = (flags & ADD) + k, min(depth - k, DEPTH)
        for top in range(0, rows, _HEIGHT):
            end = min(top + _HEIGHT, rows)
            for j in range(0, min(columns, end) if flags & LOWER else columns, 4):
                for t in range(k, k if j % LANES else k + part):
                    store(scaled + (t - k) * LANES, load(b + (j + t * ld)) * Pack(scales[t]))
                i = max(top, j & -LANES) if flags & LOWER else top
                out, left, right = c + (i + j * ldc), a + (i + k * ld), scaled + j % LANES
                _tiles(out, ldc, left, ld, right, LANES, 1, end - i, columns - j, part, adding)


def add_multiple(out: Reals, column: Reals, factor: float, first: int, end: int) -> None:
    """From the start of the `Pack` that holds `first`."""
    i, factors = first & -LANES, Pack(factor)
    while i < end:
        store(out + i, fused(load(column + i), factors, load(out + i)))
        i += LANES


def _dot(a: Reals, b: Reals, count: int) -> float:
    sums, i = Pack(0.0), 0
    while i + LANES < count:
        sums = fused(load(a + i), load(b + i), sums)
        i += LANES
    return total(sums + leading(load(a + i) * load(b + i), count - i))


def _add_four(out: Reals, a: Reals, lda: int, x: Reals, first: int, end: int) -> None:
    """`add_multiple` for four columns, whose factors are `x`."""
    i, x0, x1, x2, x3 = first & -LANES, Pack(x[0]), Pack(x[1]), Pack(x[2]), Pack(x[3])
    while i < end:
        near = fused(load(a + i), x0, load(a + (i + lda)) * x1)
        far = fused(load(a + (i + 2 * lda)), x2, load(out + i))
        store(out + i, fused(load(a + (i + 3 * lda)), x3, near + far))
        i += LANES


def combine_columns(out: Reals, a: Reals, lda: int, x: Reals, rows: int, columns: int) -> None:
    """`out += a @ x`."""
    for j in range(0, columns - 3, 4):
        _add_four(out, a + j * lda, lda, x + j, 0, rows)
    for j in range(columns & -4, columns):
        add_multiple(out, a + j * lda, x[j], 0, rows)


def dot_columns(out: Reals, a: Reals, lda: int, x: Reals, rows: int, columns: int) -> None:
    """`out = x @ a`."""
    last = (rows - 1) & -LANES
    for j in range(0, columns - 3, 4):
        a0, a1, a2, a3 = a + j * lda, a + (j + 1) * lda, a + (j + 2) * lda, a + (j + 3) * lda
        part, count = load(x + last), rows - last
        s0, s1 = leading(load(a0 + last) * part, count), leading(load(a1 + last) * part, count)
        s2, s3 = leading(load(a2 + last) * part, count), leading(load(a3 + last) * part, count)
        i = 0
        while i < last:
            part = load(x + i)
            s0, s1 = fused(load(a0 + i), part, s0), fused(load(a1 + i), part, s1)
            s2, s3 = fused(load(a2 + i), part, s2), fused(load(a3 + i), part, s3)
            i += LANES
        out[j], out[j + 1], out[j + 2], out[j + 3] = total(s0), total(s1), total(s2), total(s3)
    for j in range(columns & -4, columns):
        out[j] = _dot(a + j * lda, x, rows)


def forward(a: Reals, ld: int, rows: int, columns: int, scales: Reals, f: Reals, x: Reals) -> None:
    """Take the lower triangle's columns out of `f`. `scales` is -1 over its diagonal, and `x`
    gets the solution times that diagonal.
    """
    m = Reals(stack_words(4))
    for j in range(0, columns - 3, 4):
        corner, s, y0 = a + (j + j * ld), scales + j, f[j]
        m0 = y0 * s[0]
        y1 = f[j + 1] + corner[1] * m0
        m1 = y1 * s[1]
        y2 = f[j + 2] + corner[2] * m0 + corner[ld + 2] * m1
        m2 = y2 * s[2]
        y3 = f[j + 3] + corner[3] * m0 + corner[ld + 3] * m1 + corner[2 * ld + 3] * m2
        x[j], x[j + 1], x[j + 2], x[j + 3] = y0, y1, y2, y3
        m[0], m[1], m[2], m[3] = m0, m1, m2, y3 * s[3]
        _add_four(f, a + j * ld, ld, m, j + 4, rows)
    for j in range(columns & -4, columns):
        x[j] = f[j]
        add_multiple(f, a + j * ld, x[j] * scales[j], j + 1, rows)


def backward(a: Reals, ld: int, rows: int, columns: int, scales: Reals, x: Reals) -> None:
    """Solve with the transpose, in place. The entries of `x` past `columns` are known."""
    blocked, d = min(columns, rows - 1) & -4, Reals(stack_words(4))
    for j in range(columns - 1, blocked - 1, -1):
        x[j] = (_dot(a + (j * ld + j + 1), x + (j + 1), rows - j - 1) - x[j]) * scales[j]
    for j in range(blocked - 4, -1, -4):
        corner, s, own = a + (j + j * ld), scales + j, x + j
        dot_columns(d, corner + 4, ld, own + 4, rows - j - 4, 4)
        x3 = (d[3] - own[3]) * s[3]
        x2 = (d[2] - own[2] + corner[2 * ld + 3] * x3) * s[2]
        x1 = (d[1] - own[1] + corner[ld + 3] * x3 + corner[ld + 2] * x2) * s[1]
        x0 = (d[0] - own[0] + corner[3] * x3 + corner[2] * x2 + corner[1] * x1) * s[0]
        own[0], own[1], own[2], own[3] = x0, x1, x2, x3


def solve_triangular(
    x: Reals, ldx: int, count: int, a: Reals, ld: int, n: int, scales: Reals, transposed: int
) -> None:
    """For `count` columns of `x`, in place. Its next column is working space."""
    spare = x + count * ldx
    for k in range(count):
        own = x + k * ldx
        if transposed:
            backward(a, ld, n, n, scales, own)
        else:
            forward(a, ld, n, n, scales, own, spare)
            for j in range(n):
                own[j] = -spare[j] * scales[j]
