/* Householder QR of a triangle R with one tile of rows below it. R is stored by rows, padded to whole slices. */

/* Rows are taken in parts of about this many doubles, which stay in the first cache. */
enum { PART = 4096, LOWEST = 16, HIGHEST = 128 };

UNROLLED void reflect_group(double *r, double *part, const double *v, int64_t height, int64_t stride, double tau,
                            const int count) {
    Vector even[GROUP], odd[GROUP];
    EACH(c, count) even[c] = AT(r + c * LANES), odd[c] = (Vector){0};
    for (int64_t i = 0; i < height; i += 2)
        EACH(c, count) {
            even[c] += v[i] * AT(part + i * stride + c * LANES);
            odd[c] += v[i + 1] * AT(part + (i + 1) * stride + c * LANES);
        }
    EACH(c, count) even[c] = tau * (even[c] + odd[c]), AT(r + c * LANES) -= even[c];
    for (int64_t i = 0; i < height; i++) {
        double factor = v[i];
        EACH(c, count) AT(part + i * stride + c * LANES) -= factor * even[c];
    }
}

static TARGET void absorb_part(double *R, double *part, int64_t height, int64_t width, int64_t stride, Ahead *ahead) {
    double v[HIGHEST];
    for (int64_t j = 0; j < width; j++) {
        double *r = R + j * stride;
        Vector squares = {0};
        for (int64_t i = 0; i < height; i += LANES) {
            const double *column = part + i * stride + j;
            Vector entries;
            tick(ahead);
            EACH(l, LANES) entries[l] = column[l * stride];
            AT(v + i) = entries, squares += entries * entries;
        }
        double below = ADD_LANES(squares), pivot = r[j];
        if (below < 1e-290) continue; /* the caller checks that the columns are far larger */
        double norm = __builtin_copysign(__builtin_sqrt(pivot * pivot + below), -pivot), scale = 1 / (pivot - norm);
        for (int64_t i = 0; i < height; i += LANES) AT(v + i) *= scale;
        /* Whole vectors also reach some finished columns, whose entries are no longer read. */
        for (int64_t c = (j + 1) / LANES * LANES; c < width; c += GROUP * LANES) {
#define CALL(count) reflect_group(r + c, part + c, v, height, stride, (norm - pivot) / norm, count)
            WITH_CONSTANT((width - c + LANES - 1) / LANES, CALL)
#undef CALL
        }
        r[j] = norm;
    }
}

static TARGET void triangle_tile(Block block, int64_t row, int64_t rows, double *R, double *scratch, Ahead *ahead) {
    int64_t stride = (block.width + SLICE - 1) / SLICE * SLICE, height = HIGHEST;
    while (height > LOWEST && height * stride > PART) height /= 2;
    /* The whole tile is turned first, so that each column is read from memory in one run. */
    int64_t at_once = least(TILE, SCRATCH / stride / height * height);
    for (int64_t end = row + rows; row < end; row += at_once) {
        int64_t count = least(at_once, end - row), padded = (count + height - 1) / height * height;
        memset(scratch + count * stride, 0, (padded - count) * stride * sizeof(double));
        for (int64_t first = 0; first < stride; first += SLICE) {
            static const double zeros[TILE];
            const double *x[SLICE];
            EACH(c, SLICE) x[c] = first + c < block.width ? block.columns[first + c] + row : zeros;
            for (int64_t i = 0; i < count; i++) EACH(c, SLICE) scratch[i * stride + first + c] = x[c][i];
        }
        for (int64_t i = 0; i < padded; i += height)
            absorb_part(R, scratch + i * stride, height, block.width, stride, ahead);
    }
}
