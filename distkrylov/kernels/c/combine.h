/* One tile of target = source · coefficients. The target may be some of the source's own columns. */

/* The hardware follows about this many columns at once. More are first copied, one after the other. */
enum { STREAMS = 18 };

/* One panel of rows. Column k of the source is `packed` + k PANEL if that is given, else from[k] + row. */
UNROLLED void combine_panel(const Sweep *s, const double *packed, double *const *from, int64_t row,
                            const double *coefficient, double *const *to, int64_t to_row, Ahead *ahead,
                            const int width) {
    Vector sum[GROUP][DEPTH];
    EACH(c, width) EACH(d, DEPTH) sum[c][d] = (Vector){0};
    if (s->adds) EACH(c, width) EACH(d, DEPTH) sum[c][d] = AT(to[c] + to_row + d * LANES);
    for (int64_t k = 0, count = s->source.width, stride = s->target.width; k < count; k++, coefficient += stride) {
        tick(ahead);
        const double *x = packed ? packed + k * PANEL : from[k] + row;
        EACH(c, width) EACH(d, DEPTH) sum[c][d] += coefficient[c] * AT(x + d * LANES);
    }
    EACH(c, width) EACH(d, DEPTH) AT(to[c] + to_row + d * LANES) = sum[c][d];
}

UNROLLED void combine_packed_group(const Sweep *s, const double *packed, int64_t row, int64_t rows, int64_t first,
                                   Ahead *ahead, const int width) {
    double *const *to = s->target.columns + first;
    int64_t i = 0;
    for (; i + PANEL <= rows; i += PANEL)
        combine_panel(s, packed + i * s->source.width, 0, 0, s->coefficients + first, to, row + i, ahead, width);
    if (i == rows) return;

    double last[GROUP][PANEL] = {{0}}, *spare[GROUP];
    EACH(c, width) spare[c] = memcpy(last[c], to[c] + row + i, (rows - i) * sizeof(double));
    combine_panel(s, packed + i * s->source.width, 0, 0, s->coefficients + first, spare, 0, ahead, width);
    EACH(c, width) memcpy(to[c] + row + i, last[c], (rows - i) * sizeof(double));
}

static TARGET __attribute__((nonnull)) void combine_packed(const Sweep *s, int64_t row, int64_t rows, double *packed,
                                                           Ahead *ahead) {
    int64_t count = s->source.width, whole = rows - rows % PANEL;
    for (int64_t k = 0; k < count; k++) {
        const double *x = s->source.columns[k] + row;
        for (int64_t i = 0; i < whole; i += PANEL)
            EACH(d, DEPTH) AT(packed + i * count + k * PANEL + d * LANES) = AT(x + i + d * LANES);
        for (int64_t i = whole; whole < rows && i < whole + PANEL; i++)
            packed[whole * count + k * PANEL + i - whole] = i < rows ? x[i] : 0;
    }
    for (int64_t first = 0; first < s->target.width; first += GROUP) {
#define CALL(width) combine_packed_group(s, packed, row, rows, first, ahead, width)
        WITH_CONSTANT(s->target.width - first, CALL)
#undef CALL
    }
}

static TARGET void combine_tile(const Sweep *s, int64_t row, int64_t rows, double *scratch, Ahead *ahead) {
    int64_t end = row + rows;
    if (s->target.width <= GROUP && s->source.width <= STREAMS) {
#define CALL(width)                          \
    for (; row + PANEL <= end; row += PANEL) \
    combine_panel(s, 0, s->source.columns, row, s->coefficients, s->target.columns, row, ahead, width)
        WITH_CONSTANT(s->target.width, CALL)
#undef CALL
    }
    int64_t height = SCRATCH / s->source.width / PANEL * PANEL;
    for (; row < end; row += height) combine_packed(s, row, least(height, end - row), scratch, ahead);
}
