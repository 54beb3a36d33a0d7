/* One tile's part of a sketch: each row is added, with its sign, to one place in each of two rings. */

static TARGET void fold_tile(const Sweep *s, int64_t row, int64_t rows, double *sums, double *signs, Ahead *ahead) {
    for (int64_t i = 0; i < rows; i++) signs[i] = s->signs[row + i];
    for (int64_t c = 0; c < s->folded.width; c++)
        for (int ring = 0; ring < 2; sums += s->periods[ring++]) {
            const double *x = s->folded.columns[c] + row;
            int64_t period = s->periods[ring], place = (s->first_row + row) % period;
            for (int64_t done = 0, count; done < rows; done += count, place = 0) {
                double *restrict to = sums + place;
                count = least(rows - done, period - place);
                tick(ahead);
                for (int64_t i = 0; i < count; i++) to[i] += signs[done + i] * x[done + i];
            }
        }
}
