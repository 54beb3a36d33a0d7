/* One tile of a sliced matrix times a block. */

enum { PARTS = SLICE / LANES };

UNROLLED void product_group(const Sliced *matrix, int64_t tile, int64_t rows, double *const *from, double *const *to,
                            int adds, Ahead *ahead, const int width) {
    const int32_t *index = matrix->indices + matrix->starts[2 * tile];
    const double *value = matrix->values + matrix->starts[2 * tile + 1];
    const double *x[GROUP];
    double *y[GROUP];
    EACH(c, width) x[c] = from[c], y[c] = to[c] + tile * TILE;

    for (int64_t row = 0; row < rows; row += SLICE) {
        int32_t uniform = index[0], diagonal = index[1], gathered = index[2];
        Vector sum[GROUP][PARTS];
        tick(ahead);
        EACH(c, width) EACH(p, PARTS) sum[c][p] = (Vector){0};
        for (index += 3; uniform--; index++, value++)
            EACH(c, width) EACH(p, PARTS) sum[c][p] += *value * AT(x[c] + *index + p * LANES);
        for (; diagonal--; index++, value += SLICE)
            EACH(c, width) EACH(p, PARTS) sum[c][p] += AT(value + p * LANES) * AT(x[c] + *index + p * LANES);
        for (; gathered--; index += SLICE, value += SLICE)
            EACH(c, width) EACH(p, PARTS) sum[c][p] += AT(value + p * LANES) * GATHER(x[c], (index + p * LANES));

        tick(ahead);
        if (row + SLICE <= rows) {
            EACH(c, width) EACH(p, PARTS) {
                double *place = y[c] + row + p * LANES;
                if (adds) sum[c][p] += AT(place);
                AT(place) = sum[c][p];
            }
        } else {
            double last[SLICE];
            EACH(c, width) {
                EACH(p, PARTS) AT(last + p * LANES) = sum[c][p];
                for (int64_t i = row; i < rows; i++) y[c][i] = (adds ? y[c][i] : 0) + last[i - row];
            }
        }
    }
}

static TARGET void product_tile(const Sliced *matrix, int64_t tile, int64_t rows, Block x, Block image, int adds,
                                Ahead *ahead) {
    for (int64_t c = 0; c < x.width; c += GROUP) {
#define CALL(width) product_group(matrix, tile, rows, x.columns + c, image.columns + c, adds, ahead, width)
        WITH_CONSTANT(x.width - c, CALL)
#undef CALL
    }
}
