/* Scoring and drawing while a tile is in the cache. Only a few rows of a round can be drawn, and
   only those are handed back. twin.py says what each operation computes. */

/* columns.py says what these mean. */
typedef struct {
  double rate, uniform, floor, inverse_phi, residual_share, limit;
  int is_relative;
  double spread, far_share;
} Screen;

enum { TOTAL_LOSS, TOTAL_SIZE, TOTAL_SQUARES, TOTAL_CURVATURE, TOTAL_LEVERAGE, TOTALS };

/* `numbers` has room for `capacity` values of each numeric column. */
typedef struct {
  int64_t *index;
  double *numbers;
  Size count, capacity;
} Candidates;

/* A NaN on either side gives a NaN. */
INLINE Vector larger(Vector a, Vector b) { return pick((Bits)(a > b) | (Bits)(a != a), a, b); }

INLINE Vector magnitude(Vector x) { return (Vector)((Bits)x & INT64_MAX); }

INLINE Vector square_root(Vector x) {
  UNROLLED for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

/* Fills CHANCE with a bound on each row's probability. WEIGHTS holds the variance weights. */
static inline void chance_tile(const Tile *t, Link link, Screen rule, double *totals) {
  const Vector one = broadcast(1.0);
  const Bits is_relative = (Bits){0} - !!rule.is_relative;
  Vector sums[TOTALS] = {{0}};
  for (Size i = 0; i < t->padded; i += LANES) {
    const Vector eta = AT(SCRATCH(t, ETA) + i), u = AT(SCRATCH(t, SCORE) + i);
    const Vector norms = AT(SCRATCH(t, NORMS) + i), mass = AT(SCRATCH(t, MASS) + i);
    const Vector value = mass * AT(SCRATCH(t, LOSS) + i), h = mass * AT(SCRATCH(t, CURVATURE) + i);
    const Vector squares = mass * AT(SCRATCH(t, WEIGHTS) + i) * u * u, leverage = norms * h;
    Vector score, floor;
    Bits is_sure;
    if (link.code == CHECK) {
      const Vector residual = AT(SCRATCH(t, RESPONSE) + i) - eta;
      const Vector nearness = 1.0 / (1.0 + residual * residual / (rule.spread * norms + 1e-300));
      const double variance = link.quantile * (1 - link.quantile);
      score = square_root(leverage) * (nearness * square_root(nearness) + rule.far_share);
      floor = leverage * larger(3 / variance * u * u - 2.0, one);
      is_sure = (Bits)(magnitude(residual) <= link.slack);
    } else {
      const Vector scaled = rule.inverse_phi * norms;
      score = square_root(leverage * leverage + rule.residual_share * scaled * mass * mass * u * u);
      floor = larger(leverage, scaled * squares);
      is_sure = (Bits)(norms > rule.limit * pick(is_relative, eta * eta, one));
    }
    const Vector chance = larger(rule.rate * (score + rule.uniform), rule.floor * floor);
    /* The margin is for rounding. */
    AT(SCRATCH(t, CHANCE) + i) = pick(is_sure, one, (1 + 1e-9) * chance);
    sums[TOTAL_LOSS] += value;
    sums[TOTAL_SIZE] += magnitude(value);
    sums[TOTAL_SQUARES] += squares;
    sums[TOTAL_CURVATURE] += h;
    sums[TOTAL_LEVERAGE] += pick((Bits)(leverage > 1.0), one, leverage);
  }
  for (int k = 0; k < TOTALS; k++)
    totals[k] += sum_lanes(sums[k]);
}

/* Lists the rows whose uniform number may be below their probability, and copies those that fit. */
static inline void keep_candidates(const Tile *t, const double *uniforms, Candidates *found) {
  const double *chance = SCRATCH(t, CHANCE);
  const Size first = found->count;
  Size count = first;
  for (Size i = 0; i < t->length; i++)
    if (!(uniforms[i] >= chance[i]))
      found->index[count++] = t->start + i;
  found->count = count;
  for (Size j = 0; j < t->x->numeric && count <= found->capacity; j++)
    for (Size k = first; k < count; k++)
      found->numbers[j * found->capacity + k] = COLUMN(t, j)[found->index[k] - t->start];
}
