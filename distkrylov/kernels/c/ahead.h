/* Asks for the next rows while the present ones are worked on, so that memory and arithmetic overlap.
 *
 * The hardware does so only for columns that are being read. These requests never fault, wherever they point.
 */

enum { LINE = 64, MOST_RUNS = 512, LONGEST_BURST = 8 * LINE };

typedef struct {
    uintptr_t at, end; /* what is left of the present run */
    int64_t burst, length, left, ticks;
    uintptr_t runs[MOST_RUNS];
} Ahead;

/* The inner loops call this every few dozen cycles. */
UNROLLED void tick(Ahead *ahead) {
    ahead->ticks++;
    if (ahead->at >= ahead->end) {
        if (!ahead->left) return;
        ahead->at = ahead->runs[--ahead->left], ahead->end = ahead->at + ahead->length;
    }
    uintptr_t at = ahead->at, end = ahead->at = at + ahead->burst;
    do __builtin_prefetch((const void *)at, 0, 2);
    while ((at += LINE) < end);
}

/* Spreads the requests for `height` rows from `row` on over as many ticks as the last rows took. */
static inline void look_ahead(Ahead *ahead, const Sweep *s, int64_t row, int64_t height) {
    int64_t count = 0, length = height * sizeof(double), tile = row / TILE;
    if (row >= 0 && row < s->rows && s->touched.width > UNAIDED) {
        for (; count < least(s->touched.width, MOST_RUNS); count++)
            ahead->runs[count] = (uintptr_t)s->touched.columns[count] + row * sizeof(double) + LINE / 2;
        for (int64_t at = s->own.starts ? s->own.starts[2 * tile + 1] : 0;
             s->own.starts && at < s->own.starts[2 * tile + 3] && count < MOST_RUNS; at += height)
            ahead->runs[count++] = (uintptr_t)(s->own.values + at);
    }
    for (ahead->burst = LINE; ahead->burst < LONGEST_BURST && ahead->burst * ahead->ticks < count * length;)
        ahead->burst *= 2;
    ahead->at = ahead->end = 0, ahead->length = length, ahead->left = count, ahead->ticks = 0;
}
