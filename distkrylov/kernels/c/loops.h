/* The loops, written once on vectors of LANES doubles. The including file sets, for one instruction set:
 *
 *   TARGET     the attribute that lets the compiler use it
 *   NAMED(f)   the exported name of f
 *   LANES      the doubles in a register
 *   UNAIDED    the columns up to which a sweep is faster if only the hardware asks for the next rows
 *   DEPTH      the registers of rows, or the columns on the left, that meet up to six others in registers
 */
#include <string.h>

#include "sweep.h"

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* Callers pass constants for the widths, so that the compiler unrolls them and keeps the sums in registers. */
#define UNROLLED static inline __attribute__((always_inline)) TARGET
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define AT(pointer) (*(Vector *)(pointer))
#ifdef __x86_64__ /* or else the compiler loads it again for each use */
#define IN_REGISTER(vector) __asm__("" : "+v"(vector))
#else
#define IN_REGISTER(vector)
#endif
#define WITH_CONSTANT(width, call)   \
    switch (width) {                 \
    case 1: call(1); break;          \
    case 2: call(2); break;          \
    case 3: call(3); break;          \
    case 4: call(4); break;          \
    case 5: call(5); break;          \
    default: call(GROUP);            \
    }

enum { GROUP = 6, PANEL = DEPTH * LANES };

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

/* The width of the next group. Groups of like widths use the registers better than full ones and a narrow last. */
static inline int64_t next_group(int64_t left) { return left > GROUP && left < 2 * GROUP ? (left + 1) / 2 : least(left, GROUP); }

#include "ahead.h"
#include "combine.h"
#include "fold.h"
#include "inner.h"
#include "product.h"
#include "triangle.h"

static TARGET void sweep_tiles(const Sweep *s, int64_t first, int64_t last, double *products, double *scratch) {
    int64_t start = first * TILE, parts = (least(last * TILE, s->rows) - start + s->height - 1) / s->height;
    int64_t step = s->backward ? -s->height : s->height;
    Ahead ahead;
    ahead.ticks = 0;
    for (int64_t row = s->backward ? start + (parts - 1) * s->height : start; parts-- > 0; row += step) {
        int64_t tile = row / TILE, rows = least(s->height, least(last * TILE, s->rows) - row);
        if (s->marks && s->marks[tile] != s->wanted) continue;
        look_ahead(&ahead, s, row + step, s->height);
        if (s->own.starts) product_tile(&s->own, tile, rows, s->x, s->image, 0, &ahead);
        if (s->halo.starts) product_tile(&s->halo, tile, rows, s->ghosts, s->image, 1, &ahead);
        if (s->coefficients) combine_tile(s, row, rows, scratch, &ahead);
        if (s->left.columns) inner_tile(s, row, rows, products, scratch, &ahead);
        if (s->signs) fold_tile(s, row, rows, products, scratch, &ahead);
        if (s->factored.columns) triangle_tile(s->factored, row, rows, products, scratch, &ahead);
    }
}

/* Any number of threads may call this at once. Each share has a result of its own, whichever thread takes it. */
EXPORTED TARGET void NAMED(sweep)(Sweep *s, double *results, int64_t result_size, double *scratch) {
    int64_t tiles = (s->rows + TILE - 1) / TILE, turn;
    while ((turn = __atomic_fetch_add(&s->taken, 1, __ATOMIC_RELAXED)) < s->shares) {
        int64_t share = s->backward ? s->shares - 1 - turn : turn;
        sweep_tiles(s, tiles * share / s->shares, tiles * (share + 1) / s->shares, results + share * result_size, scratch);
    }
}
