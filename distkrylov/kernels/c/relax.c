/* Gauss-Seidel on a CSR matrix, for several columns at once. Each row waits for the one before, so vector
 * instructions have nothing to gain, but the columns share the matrix and fill each other's waits. */
#include "sweep.h"

typedef struct {
    int64_t rows;
    /* Each row's first entry, and its diagonal one. The entries of a row are in order. */
    const int32_t *starts, *diagonals, *indices;
    const double *values;
} Split;

enum { FORWARD, BACKWARD, REMAINDER, PRODUCT };
enum { TOGETHER = 4 };

#define EACH(c) _Pragma("GCC unroll 4") for (int c = 0; c < width; c++)
#define ADD_ENTRY(k) EACH(c) sum[c] += values[k] * x[c][indices[k]]

static inline __attribute__((always_inline)) void relax_group(const Split *matrix, int64_t kind, double damping,
                                                              double *const *xs, double *const *bs, int64_t first,
                                                              int64_t last, const int width) {
    const int32_t *starts = matrix->starts, *diagonals = matrix->diagonals, *indices = matrix->indices;
    const double *values = matrix->values;
    double *x[TOGETHER], *b[TOGETHER];
    EACH(c) x[c] = xs[c], b[c] = bs[c];

    if (kind == FORWARD) /* from x = 0 */
        for (int64_t i = first; i < last; i++) {
            double sum[TOGETHER] = {0}, weight = damping / values[diagonals[i]];
            for (int64_t k = starts[i]; k < diagonals[i]; k++) ADD_ENTRY(k);
            EACH(c) x[c][i] = weight * (b[c][i] - sum[c]);
        }
    if (kind == BACKWARD)
        for (int64_t i = last - 1; i >= first; i--) {
            double sum[TOGETHER] = {0}, weight = damping / values[diagonals[i]];
            for (int64_t k = starts[i]; k <= diagonals[i]; k++) ADD_ENTRY(k);
            /* The entry that has only just changed comes last. */
            for (int64_t k = starts[i + 1] - 1; k > diagonals[i]; k--) ADD_ENTRY(k);
            EACH(c) x[c][i] += weight * (b[c][i] - sum[c]);
        }
    if (kind == REMAINDER) /* b = the residual that FORWARD has left, from the half that it did not read */
        for (int64_t i = first; i < last; i++) {
            double sum[TOGETHER] = {0}, kept = (1 / damping - 1) * values[diagonals[i]];
            for (int64_t k = diagonals[i] + 1; k < starts[i + 1]; k++) ADD_ENTRY(k);
            EACH(c) b[c][i] = kept * x[c][i] - sum[c];
        }
    if (kind == PRODUCT) /* b = the matrix times x */
        for (int64_t i = first; i < last; i++) {
            double sum[TOGETHER] = {0};
            for (int64_t k = starts[i]; k < starts[i + 1]; k++) ADD_ENTRY(k);
            EACH(c) b[c][i] = sum[c];
        }
}

EXPORTED void relax(const Split *matrix, int64_t kind, double damping, const Block *x, const Block *b, int64_t first,
                    int64_t last) {
    for (int64_t c = 0; c < x->width; c += TOGETHER) {
#define CALL(width) relax_group(matrix, kind, damping, x->columns + c, b->columns + c, first, last, width)
        switch (x->width - c) {
        case 1: CALL(1); break;
        case 2: CALL(2); break;
        case 3: CALL(3); break;
        default: CALL(TOGETHER);
        }
    }
}
