/* Piecewise polynomials of a tile's one column, such as a spline's basis. */

/* columns.py says what these mean. There are `count` pieces, each with `band` polynomials. */
typedef struct {
  const double *edges, *table;
  Size count, degree, band;
  int is_banded;
} Pieces;

/* Copies the table so that four functions' coefficients lie side by side, with zeros to fill up. */
static inline void interleave(Pieces *pieces, double *copy) {
  const Size band = pieces->band, order = pieces->degree + 1, quads = (band + 3) / 4;
  for (Size i = 0; i < pieces->count; i++)
    for (Size j = 0; j < band; j++)
      for (Size k = 0; k < order; k++)
        copy[((i * quads + j / 4) * order + k) * 4 + j % 4] =
            pieces->table[(i * band + j) * order + k];
  pieces->table = copy;
}

/* A binary search without branches. All rows take each step together, so that none waits. */
static inline void find_pieces(const Tile *t, const Pieces *pieces, int32_t *restrict found) {
  const double *x = COLUMN(t, 0), *edges = pieces->edges;
  const Size padded = t->padded;
  memset(found, 0, (size_t)padded * sizeof *found);
  for (int32_t left = (int32_t)pieces->count, half; (half = left / 2); left -= half)
    for (Size i = 0; i < padded; i++)
      found[i] += -(x[i] >= edges[found[i] + half]) & half;
}

/* `powers` has a column for each coefficient, and `out` three to spare. The table is interleaved.
 */
INLINE void evaluate_pieces(const Tile *t, const Pieces *pieces, Size degree,
                            double *restrict powers, double *restrict out) {
  const int32_t *found = CODES(t, 0);
  const Size pitch = t->pitch, padded = t->padded, band = pieces->band,
             shift = pieces->is_banded ? pitch : 0;
  const Size quads = (band + 3) / 4;
  for (Size i = 0; i < padded; i += LANES) {
    Vector x = AT(COLUMN(t, 0) + i), low = {0}, high = {0};
    UNROLLED for (int lane = 0; lane < LANES; lane++) {
      low[lane] = pieces->edges[found[i + lane]];
      high[lane] = pieces->edges[found[i + lane] + 1];
    }
    Vector length = pick((Bits)(high > low), high - low, broadcast(1.0));
    Vector after = (x - low) / length, before = (high - x) / length, power = broadcast(1.0);
    for (Size k = 0; k <= degree; k++, power *= after)
      AT(powers + k * pitch + i) = power;
    power = before;
    for (Size k = degree - 1; k >= 0; k--, power *= before)
      AT(powers + k * pitch + i) *= power;
  }
  for (Size j = 0; j < band; j += 4)
    for (Size i = 0; i < padded; i++) {
      const double *row = pieces->table + (found[i] * quads + j / 4) * (degree + 1) * 4;
      Quad sums = QUAD(row) * powers[i];
      for (Size k = 1; k <= degree; k++)
        sums += QUAD(row + 4 * k) * powers[k * pitch + i];
      UNROLLED for (int c = 0; c < 4; c++) out[found[i] * shift + (j + c) * pitch + i] = sums[c];
    }
}

static inline void piecewise_tile(const Tile *t, const Pieces *pieces, double *powers,
                                  double *out) {
  find_pieces(t, pieces, CODES(t, 0));
  if (pieces->degree == 3)
    evaluate_pieces(t, pieces, 3, powers, out);
  else
    evaluate_pieces(t, pieces, pieces->degree, powers, out);
}
