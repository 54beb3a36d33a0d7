/* One tile's part of leftᵀ · right. */

/* A group of the right stays in the first cache, while the left streams past it. So many of its rows fit there. */
enum { RESIDENT = 256 };

UNROLLED void inner_group(double *const *left, int64_t row, const double *const *y, int64_t rows, double *products,
                          int64_t stride, Ahead *ahead, const int depth, const int width) {
    Vector sum[DEPTH][GROUP];
    const double *x[DEPTH];
    EACH(a, depth) x[a] = left[a] + row;
    EACH(a, depth) EACH(c, width) sum[a][c] = (Vector){0};
    int64_t whole = rows - rows % LANES;
    for (int64_t i = 0; i < whole;) {
        tick(ahead);
        for (int64_t end = least(whole, i + 16 * LANES); i < end; i += LANES) {
            Vector entries[DEPTH];
            EACH(a, depth) entries[a] = AT(x[a] + i);
            EACH(c, width) {
                Vector other = AT(y[c] + i);
                IN_REGISTER(other);
                EACH(a, depth) sum[a][c] += entries[a] * other;
            }
        }
    }
    EACH(a, depth) EACH(c, width) products[a * stride + c] += ADD_LANES(sum[a][c]);
    for (int64_t i = whole; i < rows; i++) EACH(a, depth) EACH(c, width) products[a * stride + c] += x[a][i] * y[c][i];
}

UNROLLED void inner_columns(const Sweep *s, int64_t count, int64_t row, const double *const *y, int64_t rows,
                            double *products, Ahead *ahead, const int width) {
    int64_t a = 0, stride = s->right.width;
    for (; a + DEPTH <= count; a += DEPTH)
        inner_group(s->left.columns + a, row, y, rows, products + a * stride, stride, ahead, DEPTH, width);
    for (; a < count; a++) inner_group(s->left.columns + a, row, y, rows, products + a * stride, stride, ahead, 1, width);
}

static TARGET void inner_tile(const Sweep *s, int64_t row, int64_t rows, double *products, double *scratch, Ahead *ahead) {
    int64_t height = s->right.width > GROUP / 2 ? RESIDENT : rows;
    for (int64_t end = row + rows; row < end; row += height)
        for (int64_t first = 0, width; first < s->right.width; first += width) {
            width = next_group(s->right.width - first), rows = least(height, end - row);
            /* Columns of a tall block often lie a multiple of 4 kB apart, and then evict each other. Copies do not. */
            const double *y[GROUP];
            for (int64_t c = 0; c < width; c++) {
                y[c] = s->right.columns[first + c] + row;
                if (s->left.width > 3 * GROUP) y[c] = memcpy(scratch + c * (height + SLICE), y[c], rows * sizeof(double));
            }
            int64_t count = s->left.width - (s->upper ? s->right.width - first - width : 0);
#define CALL(constant) inner_columns(s, count, row, y, rows, products + first, ahead, constant)
            WITH_CONSTANT(width, CALL)
#undef CALL
        }
}
