/* From CSR to the slices of sweep.h. */
#include <string.h>

#include "sweep.h"

typedef struct {
    int64_t rows, columns;
    const int64_t *starts;
    const int32_t *indices;
    const double *values;
} Csr;

/* The slots of each kind, and where the next of each goes. Without places they are only counted. */
typedef struct {
    int32_t counts[3], *indices[3];
    double *values[3];
} Slots;

enum { UNIFORM, DIAGONAL, GATHERED };

/* Walks along the rows of a slice together, one diagonal at a time. */
static void place_slice(const Csr *matrix, int64_t first, Slots *slots) {
    int64_t next[SLICE] = {0}, end[SLICE] = {0};
    int32_t loose[SLICE] = {0};
    for (int r = 0; r < SLICE && first + r < matrix->rows; r++)
        next[r] = matrix->starts[first + r], end[r] = matrix->starts[first + r + 1];

    for (;;) {
        int64_t heads[SLICE], column = INT64_MAX;
        for (int r = 0; r < SLICE; r++) {
            heads[r] = next[r] < end[r] ? (int64_t)matrix->indices[next[r]] - r : INT64_MAX;
            column = heads[r] < column ? heads[r] : column;
        }
        if (column == INT64_MAX) return;

        double values[SLICE];
        int present = 0, alike = 1;
        for (int r = 0; r < SLICE; r++) {
            values[r] = heads[r] == column ? matrix->values[next[r]++] : 0;
            present += heads[r] == column, alike &= values[r] == values[0];
        }
        if (2 * present >= SLICE && column >= 0 && column + SLICE <= matrix->columns) {
            int kind = alike ? UNIFORM : DIAGONAL, size = alike ? 1 : SLICE, slot = slots->counts[kind]++;
            if (!slots->indices[kind]) continue;
            slots->indices[kind][slot] = (int32_t)column;
            memcpy(slots->values[kind] + (int64_t)slot * size, values, size * sizeof(double));
            continue;
        }
        for (int r = 0; r < SLICE; r++) {
            if (heads[r] != column) continue;
            int64_t place = (int64_t)SLICE * loose[r]++ + r;
            if (loose[r] > slots->counts[GATHERED]) slots->counts[GATHERED] = loose[r];
            if (!slots->indices[GATHERED]) continue;
            slots->indices[GATHERED][place] = (int32_t)(column + r), slots->values[GATHERED][place] = values[r];
        }
    }
}

/* The three counts of each slice. */
EXPORTED void count_slots(const Csr *matrix, int32_t *counts) {
    for (int64_t row = 0; row < matrix->rows; row += SLICE, counts += 3) {
        Slots slots = {0};
        place_slice(matrix, row, &slots);
        memcpy(counts, slots.counts, sizeof slots.counts);
    }
}

/* Both arrays come filled with zeros, which pad the gathered slots. */
EXPORTED void fill_slots(const Csr *matrix, const int32_t *counts, int32_t *indices, double *values) {
    for (int64_t row = 0; row < matrix->rows; row += SLICE, counts += 3) {
        Slots slots = {0};
        memcpy(indices, counts, sizeof slots.counts);
        indices += 3;
        for (int kind = UNIFORM; kind <= GATHERED; kind++) {
            slots.indices[kind] = indices, slots.values[kind] = values;
            indices += (int64_t)counts[kind] * (kind == GATHERED ? SLICE : 1);
            values += (int64_t)counts[kind] * (kind == UNIFORM ? 1 : SLICE);
        }
        place_slice(matrix, row, &slots);
    }
}
