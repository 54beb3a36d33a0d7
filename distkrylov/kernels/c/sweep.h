/* What Python hands to the loops. kernels/library.py mirrors it: change INTERFACE in both with any change here. */
#ifndef SWEEP_H
#define SWEEP_H

#include <stdint.h>

#define INTERFACE 3
#define EXPORTED __attribute__((visibility("default")))

enum {
    SLICE = 8,       /* rows whose entries are stored side by side */
    TILE = 512,      /* rows that pass through all stages of a sweep while they are in cache */
    SCRATCH = 98304, /* doubles of working space for each thread, aligned to 64 bytes */
};

/* A sparse matrix in slices. Each slice puts three counts in `indices`, and then its slots of each kind:
 *
 *   uniform   one value for all rows, in consecutive columns: 1 index, 1 value
 *   diagonal  consecutive columns:                            1 index, SLICE values
 *   gathered  anything else:                                  SLICE indices, SLICE values
 *
 * `starts` has the position in both arrays for each tile, and their ends.
 */
typedef struct {
    const int64_t *starts;
    const int32_t *indices;
    const double *values;
} Sliced;

/* A tall block, as the address of each column. */
typedef struct {
    double *const *columns;
    int64_t width;
} Block;

/* The stages for each tile. A stage whose first pointer is null is left out. */
typedef struct {
    int64_t rows;
    /* The tiles are cut into so many shares, which the threads count off as they take them. */
    int64_t shares, taken;
    /* The rows taken at once: TILE with a product, or else a part of it. Tiles may be taken from the last on. */
    int64_t height, backward;
    /* The columns to ask for in advance. */
    Block touched;
    /* Only the tiles whose mark is `wanted`, if there are marks. */
    const uint8_t *marks;
    int64_t wanted;
    /* image = own · x + halo · ghosts */
    Sliced own, halo;
    Block x, ghosts, image;
    /* target = source · coefficients, or += with `adds`. The coefficients are stored by rows. */
    const double *coefficients;
    Block source, target;
    int64_t adds;
    /* products += leftᵀ · right, by rows. With `upper` the left ends with the right's columns, and what lies below
     * the diagonal of that square may be left out. */
    Block left, right;
    int64_t upper;
    /* In place of the inner products: the triangle of a QR factorisation of this block. */
    Block factored;
    /* Or, for each column of this block, two rings of these lengths. Row i, times its sign, is added to the place
     * `first_row` + i of each. */
    Block folded;
    const int8_t *signs;
    int64_t first_row, periods[2];
} Sweep;

#endif
