/* One tile's part of leftᵀ · right. */

/* Columns of a tall block often lie a multiple of 4 kB apart, and then evict each other. So those on the right, which
 * are read many times, are copied a little further apart. So are those on the left if they straddle cache lines. */
enum { COPIED = 10 * GROUP };

UNROLLED void inner_group(const double *const *x, const double *const *y, int64_t rows, double *products,
                          int64_t stride, Ahead *ahead, const int depth, const int width) {
    Vector sum[DEPTH][GROUP];
    EACH(a, depth) EACH(c, width) sum[a][c] = (Vector){0};
    int64_t whole = rows - rows % LANES;
    for (int64_t i = 0; i < whole; i += LANES) {
        if (depth == DEPTH && i % SLICE == 0) tick(ahead);
        EACH(a, depth) EACH(c, width) sum[a][c] += AT(x[a] + i) * AT(y[c] + i);
    }
    EACH(a, depth) EACH(c, width) {
        double total = ADD_LANES(sum[a][c]);
        for (int64_t i = whole; i < rows; i++) total += x[a][i] * y[c][i];
        products[a * stride + c] += total;
    }
}

static TARGET void inner_groups(const double *const *x, int64_t depth, const double *const *y, int64_t width,
                                int64_t rows, double *products, int64_t stride, Ahead *ahead) {
    if (depth == DEPTH) {
#define CALL(constant) inner_group(x, y, rows, products, stride, ahead, DEPTH, constant)
        WITH_CONSTANT(width, CALL)
#undef CALL
        return;
    }
    for (int64_t a = 0; a < depth; a++) {
#define CALL(constant) inner_group(x + a, y, rows, products + a * stride, stride, ahead, 1, constant)
        WITH_CONSTANT(width, CALL)
#undef CALL
    }
}

static TARGET void inner_tile(const Sweep *s, int64_t row, int64_t rows, double *products, double *scratch, Ahead *ahead) {
    int64_t stride = s->right.width;
    for (int64_t first = 0; first < stride; first += COPIED) {
        int64_t width = least(COPIED, stride - first);
        const double *x[DEPTH], *y[COPIED];
        for (int64_t c = 0; c < width; c++) {
            y[c] = s->right.columns[first + c] + row;
            if (stride > GROUP) y[c] = memcpy(scratch + c * (s->height + SLICE), y[c], rows * sizeof(double));
        }
        for (int64_t a = 0; a < s->left.width; a += DEPTH) {
            int64_t depth = least(DEPTH, s->left.width - a);
            for (int64_t d = 0; d < depth; d++) {
                x[d] = s->left.columns[a + d] + row;
                if (width > 2 * GROUP && (uintptr_t)x[d] % LINE)
                    x[d] = memcpy(scratch + (COPIED + d) * (s->height + SLICE), x[d], rows * sizeof(double));
            }
            for (int64_t c = 0; c < width; c += GROUP)
                if (!s->upper || first + c + GROUP > a)
                    inner_groups(x, depth, y + c, width - c, rows, products + a * stride + first + c, stride, ahead);
        }
    }
}
