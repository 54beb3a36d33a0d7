/* One tile of target = source · coefficients. The target may be some of the source's own columns. */

/* The hardware follows about so many columns at once. A target of more than NARROW pays for a copy of the source. */
enum { STREAMS = 18, NARROW = 2 * GROUP };

/* Some of the source's columns and their coefficients. Column k is `packed` + k PANEL if that is given. */
typedef struct {
    const double *packed, *coefficients;
    double *const *columns;
    int64_t count, stride;
} Terms;

/* One panel of rows: to = start + the terms. The rows of `start` and `to` have their own offsets. */
UNROLLED void combine_panel(Terms terms, int64_t row, double *const *start, int64_t start_row, double *const *to,
                            int64_t to_row, Ahead *ahead, const int width) {
    Vector sum[GROUP][DEPTH];
    EACH(c, width) EACH(d, DEPTH) sum[c][d] = start ? AT(start[c] + start_row + d * LANES) : (Vector){0};
    const double *coefficient = terms.coefficients;
    for (int64_t k = 0; k < terms.count; k++, coefficient += terms.stride) {
        if (k % 4 == 0) tick(ahead);
        const double *x = terms.packed ? terms.packed + k * PANEL : terms.columns[k] + row;
        EACH(c, width) EACH(d, DEPTH) sum[c][d] += coefficient[c] * AT(x + d * LANES);
    }
    EACH(c, width) EACH(d, DEPTH) AT(to[c] + to_row + d * LANES) = sum[c][d];
}

UNROLLED void combine_packed_group(const Sweep *s, const double *packed, int64_t row, int64_t rows, int64_t first,
                                   Ahead *ahead, const int width) {
    double *const *to = s->target.columns + first;
    Terms terms = {packed, s->coefficients + first, 0, s->source.width, s->target.width};
    int64_t i = 0;
    for (int zeros = 1; zeros && terms.count; terms.count -= zeros) /* a staircase ends in rows of them */
        EACH(c, width) zeros &= terms.coefficients[(terms.count - 1) * terms.stride + c] == 0;
    for (; i + PANEL <= rows; i += PANEL, terms.packed += PANEL * s->source.width)
        combine_panel(terms, 0, s->adds ? to : 0, row + i, to, row + i, ahead, width);
    if (i == rows) return;

    double last[GROUP][PANEL] = {{0}}, *spare[GROUP];
    EACH(c, width) spare[c] = memcpy(last[c], to[c] + row + i, (rows - i) * sizeof(double));
    combine_panel(terms, 0, s->adds ? spare : 0, 0, spare, 0, ahead, width);
    EACH(c, width) memcpy(to[c] + row + i, last[c], (rows - i) * sizeof(double));
}

/* A wide target reads each entry many times, so the source is first copied into the order of its use. */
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
    for (int64_t first = 0, width; first < s->target.width; first += width) {
        width = next_group(s->target.width - first);
#define CALL(constant) combine_packed_group(s, packed, row, rows, first, ahead, constant)
        WITH_CONSTANT(width, CALL)
#undef CALL
    }
}

/* A narrow target's sums wait in `scratch`, while the source passes by in a few columns at a time. */
static TARGET void combine_streams(const Sweep *s, int64_t row, int64_t rows, double *scratch, Ahead *ahead) {
    int64_t count = s->source.width, stride = s->target.width, parts = (count + STREAMS - 1) / STREAMS;
    double *sums[NARROW];
    for (int64_t c = 0; c < stride; c++) sums[c] = scratch + c * (TILE + SLICE);
    int is_direct = stride <= GROUP; /* else the second group may still need what the first would overwrite */
    for (int64_t part = 0, k = 0, end; part < parts; part++, k = end) {
        end = count * (part + 1) / parts;
        for (int64_t first = 0, width; first < stride; first += width) {
            width = next_group(stride - first);
            Terms terms = {0, s->coefficients + k * stride + first, s->source.columns + k, end - k, stride};
            int is_last = is_direct && end == count;
            double *const *own = s->target.columns + first, *const *start = part ? sums + first : s->adds ? own : 0;
            double *const *to = is_last ? own : sums + first;
#define CALL(constant)                        \
    for (int64_t i = 0; i < rows; i += PANEL) \
    combine_panel(terms, row + i, start, part ? i : row + i, to, is_last ? row + i : i, ahead, constant)
            WITH_CONSTANT(width, CALL)
#undef CALL
        }
    }
    for (int64_t c = 0; !is_direct && c < stride; c++)
        memcpy(s->target.columns[c] + row, sums[c], rows * sizeof(double));
}

static TARGET void combine_tile(const Sweep *s, int64_t row, int64_t rows, double *scratch, Ahead *ahead) {
    int64_t end = row + rows, height = SCRATCH / s->source.width / PANEL * PANEL;
    if (s->target.width <= NARROW) {
        combine_streams(s, row, rows - rows % PANEL, scratch, ahead);
        row = end - rows % PANEL;
    }
    for (; row < end; row += height) combine_packed(s, row, least(height, end - row), scratch, ahead);
}
