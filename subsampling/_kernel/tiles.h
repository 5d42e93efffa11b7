/* Linear algebra on a tile: a few hundred rows that stay in the cache, copied as doubles
   where they need it. The last tile is padded with zeros and takes the same vector code, so that a
   row's result never depends on where it falls. twin.py says what each operation computes. */

#include "links.h"

typedef Py_ssize_t Size;

/* `type` is a letter of the struct module, with q and Q for all 64-bit integers. */
typedef struct {
  const char *data;
  Size stride;
  char type;
} Column;

/* It stands for `levels` columns from `slot` on: `times` in the row's own, and 0 in the others. */
typedef struct {
  Column codes, times;
  Size levels, slot;
} Category;

typedef struct {
  Size rows, numeric, n_categories, width;
  Column *columns;
  const double *shift;
  Category *categories;
} Matrix;

/* Loops take several columns at a time, and may run past the last by less than OVERHANG. */
enum { STEP = LANES * DEPTH, TOGETHER = 4, OVERHANG = 8 };
/* The columns of scratch. The first five are in the order in which `sweep` returns them. */
enum { ETA, SCORE, CURVATURE, LOSS, NORMS, WEIGHTS, RESPONSE, MASS, CHANCE, PRODUCTS };
enum { MOST_PRODUCTS = 8, SCRATCH_COLUMNS = PRODUCTS + MOST_PRODUCTS };

typedef struct {
  const Matrix *x;
  /* `capacity` is a power of two. */
  Size start, length, padded, capacity, pitch;
  /* Columns of `pitch` values each: the numeric ones, the categories' multipliers, and scratch. */
  double *values, *times, *scratch;
  int32_t *codes;
  /* STEP rows of each numeric column, side by side. Zeros follow. */
  double *strip;
  /* Each numeric column: in `values`, or in place if it needs no conversion. Zeros follow. */
  const double **columns;
  /* Whether that is allowed. Otherwise `values` holds every column, and may be overwritten. */
  int reads_in_place;
  /* Where each column of the next tile lies, to be prefetched during the arithmetic. */
  uintptr_t *ahead;
} Tile;

#define COLUMN(t, j) ((t)->columns[j])
#define TIMES(t, c) ((t)->times + (c) * (t)->pitch)
#define CODES(t, c) ((t)->codes + (c) * (t)->pitch)
#define SCRATCH(t, k) ((t)->scratch + (k) * (t)->pitch)

/* Each listed row is a miss of the cache. Asking early lets many be fetched at once. */
INLINE const char *listed_row(const Column *column, const int64_t *index, Size i, Size length) {
  enum { EARLY = 64 };
  if (i + EARLY < length)
    __builtin_prefetch(column->data + index[i + EARLY] * column->stride);
  return column->data + index[i] * column->stride;
}

#define READ_AS(letter, Type)                                                                      \
  case letter:                                                                                     \
    if (index)                                                                                     \
      READ(Type, listed_row(column, index + start, i, length))                                     \
    else if (column->stride == sizeof(Type))                                                       \
      READ(Type, first + i * (Size)sizeof(Type))                                                   \
    else                                                                                           \
      READ(Type, first + i * column->stride)                                                       \
    break;
#define READ(Type, address)                                                                        \
  for (Size i = 0; i < length; i++) {                                                              \
    Type value;                                                                                    \
    memcpy(&value, address, sizeof value);                                                         \
    out[i] = (double)value - shift;                                                                \
  }

/* Consecutive rows from `start`, or those that `index` lists from there. */
static inline void read_column(const Column *column, const int64_t *index, Size start, Size length,
                               double shift, double *restrict out) {
  const char *first = column->data + (index ? 0 : start * column->stride);
  switch (column->type) {
    READ_AS('d', double)
    READ_AS('f', float)
    READ_AS('b', int8_t)
    READ_AS('B', uint8_t)
    READ_AS('h', int16_t)
    READ_AS('H', uint16_t)
    READ_AS('i', int32_t)
    READ_AS('I', uint32_t)
    READ_AS('q', int64_t)
    READ_AS('Q', uint64_t)
  }
}

static inline void load(const Tile *t, const Column *column, double shift, double *out) {
  read_column(column, NULL, t->start, t->length, shift, out);
  memset(out + t->length, 0, (size_t)(t->padded - t->length) * sizeof *out);
}

static inline void store(const Tile *t, const double *values, double *out) {
  memcpy(out + t->start, values, (size_t)t->length * sizeof *out);
}

/* Returns 0 if a code is not in [0, levels). */
static inline int load_codes(const Tile *t, const Column *column, Size levels, int32_t *codes) {
  double *numbers = SCRATCH(t, SCRATCH_COLUMNS - 1), limit = (double)levels;
  Bits bad = {0};
  load(t, column, 0, numbers);
  for (Size i = 0; i < t->padded; i += LANES)
    bad |= (Bits)(AT(numbers + i) < 0.0) | (Bits)(AT(numbers + i) >= limit);
  for (int lane = 0; lane < LANES; lane++)
    if (bad[lane])
      return 0;
  for (Size i = 0; i < t->padded; i++)
    codes[i] = (int32_t)numbers[i];
  return 1;
}

static inline int load_tile(Tile *t, Size start) {
  const Matrix *x = t->x;
  t->start = start;
  t->length = x->rows - start < t->capacity ? x->rows - start : t->capacity;
  t->padded = (t->length + STEP - 1) / STEP * STEP;
  for (Size j = 0; j < x->numeric; j++) {
    const Column *column = &x->columns[j];
    double *copy = t->values + j * t->pitch;
    int is_ready = t->reads_in_place && column->type == 'd' && column->stride == 8 &&
                   x->shift[j] == 0 && (uintptr_t)column->data % 8 == 0 && t->length == t->padded;
    COLUMN(t, j) = is_ready ? (const double *)(const void *)column->data + start : copy;
    /* A constant column is still there from the tile before. */
    if (!is_ready && (column->stride || !t->reads_in_place || !start || t->length < t->padded))
      load(t, column, x->shift[j], copy);
    /* The next tile of a row-major panel is one stretch of memory, of which each column fetches
       its share. */
    Size share = column->stride > 8 ? j * t->capacity * 8 % (t->capacity * column->stride) : 0;
    t->ahead[j] =
        (uintptr_t)column->data + (uintptr_t)((start + t->length) * column->stride + share);
  }
  for (Size c = 0; c < x->n_categories; c++) {
    if (x->categories[c].times.stride || !start || t->length < t->padded)
      load(t, &x->categories[c].times, 0, TIMES(t, c));
    if (!load_codes(t, &x->categories[c].codes, x->categories[c].levels, CODES(t, c)))
      return 0;
  }
  return 1;
}

/* Asks for the next `count` values of the next tile, in the order of memory, and returns how many
   have been `fetched`. A little at a time lets the reading overlap the arithmetic. */
INLINE Size fetch_ahead(const Tile *t, Size fetched, Size count) {
  const int bits = __builtin_ctzll((unsigned long long)t->capacity);
  const Size values = t->x->numeric << bits;
  for (Size stop = fetched + count; fetched < stop && fetched < values; fetched += 8) {
    uintptr_t offset = 8 * (uintptr_t)(fetched & (t->capacity - 1));
    __builtin_prefetch((const void *)(t->ahead[fetched >> bits] + offset), 0, 2);
  }
  return fetched;
}

/* Adds the categories' part of the products with `right`. */
static inline void add_categories(const Tile *t, const double *right, double *restrict out) {
  for (Size c = 0; c < t->x->n_categories; c++) {
    const double *table = right + t->x->categories[c].slot, *times = TIMES(t, c);
    const int32_t *codes = CODES(t, c);
    for (Size i = 0; i < t->padded; i++)
      out[i] += table[codes[i]] * times[i];
  }
}

/* The product with one vector. It runs down a few columns at a time, as memory is read fastest. */
static inline void project_tile(const Tile *t, const double *right, double *out) {
  const Size numeric = t->x->numeric, padded = t->padded;
  memset(out, 0, (size_t)padded * sizeof *out);
  for (Size j = 0; j < numeric; j += TOGETHER) {
    const double *columns[TOGETHER];
    Vector factors[TOGETHER];
    UNROLLED for (int k = 0; k < TOGETHER; k++) {
      columns[k] = COLUMN(t, j + k);
      factors[k] = broadcast(j + k < numeric ? right[j + k] : 0);
    }
    for (Size i = 0; i < padded; i += LANES) {
      Vector sum = AT(out + i);
      UNROLLED for (int k = 0; k < TOGETHER; k++) { sum += factors[k] * AT(columns[k] + i); }
      AT(out + i) = sum;
    }
  }
  add_categories(t, right, out);
}

/* Products with many vectors read each value many times, which is faster from one place. */
INLINE void load_strip(const Tile *t, Size row) {
  const double *const *columns = t->columns;
  double *strip = t->strip;
  for (Size j = 0, numeric = t->x->numeric; j < numeric; j++) {
    UNROLLED for (int r = 0; r < STEP; r += LANES) AT(strip + j * STEP + r) =
        AT(columns[j] + row + r);
  }
}

typedef struct {
  Vector of[OUTPUTS][DEPTH];
} Products;

/* The strip's columns from `first` up to `stop`, times OUTPUTS rows of `right`. */
INLINE Products multiply(const Tile *t, const double *right, Size pitch, Size first, Size stop) {
  Products sums = {{{{0}}}};
  for (Size j = first; j < stop; j++) {
    UNROLLED for (int r = 0; r < DEPTH; r++) {
      Vector values = AT(t->strip + j * STEP + r * LANES);
      UNROLLED for (int k = 0; k < OUTPUTS; k++) sums.of[k][r] += right[k * pitch + j] * values;
    }
  }
  return sums;
}

/* The products with the first rows of `right`, of which so many are `left`. Returns how many
   columns of scratch, from PRODUCTS on, it has filled. */
static inline Size project_several(const Tile *t, const double *right, Size left) {
  const Size width = t->x->width;
  const Size count = left < MOST_PRODUCTS ? left / OUTPUTS * OUTPUTS : MOST_PRODUCTS;
  if (!count) {
    project_tile(t, right, SCRATCH(t, PRODUCTS));
    return 1;
  }
  const Size share = STEP * (t->x->numeric * OUTPUTS / count + 1);
  for (Size i = 0, fetched = 0; i < t->padded; i += STEP) {
    load_strip(t, i);
    for (Size m = 0; m < count; m += OUTPUTS) {
      fetched = fetch_ahead(t, fetched, share);
      Products sums = multiply(t, right + m * width, width, 0, t->x->numeric);
      UNROLLED for (int k = 0; k < OUTPUTS; k++) {
        UNROLLED for (int r = 0; r < DEPTH; r++) {
          AT(SCRATCH(t, PRODUCTS + m + k) + i + r * LANES) = sums.of[k][r];
        }
      }
    }
  }
  for (Size m = 0; m < count; m++)
    add_categories(t, right + m * width, SCRATCH(t, PRODUCTS + m));
  return count;
}

/* `count` rows, and then zeros up to a multiple of OUTPUTS. Those from row m on are zero beyond
   column stops[m / OUTPUTS], as half of a triangular factor is. */
typedef struct {
  double *rows;
  Size count, *stops;
} Root;

/* Adds the squared products with the root's rows. A NaN in a column may be lost. */
static inline void norms_tile(const Tile *t, const Root *root, double *out) {
  const Size width = t->x->width;
  if (t->x->n_categories || !root->count) {
    for (Size k = 0; k < root->count; k++) {
      double *products = SCRATCH(t, PRODUCTS);
      project_tile(t, root->rows + k * width, products);
      for (Size i = 0; i < t->padded; i += LANES)
        AT(out + i) += AT(products + i) * AT(products + i);
    }
    return;
  }
  const Size share = STEP * (width * OUTPUTS / root->count + 1);
  for (Size i = 0, fetched = 0; i < t->padded; i += STEP) {
    Vector totals[DEPTH];
    memcpy(totals, out + i, sizeof totals);
    load_strip(t, i);
    for (Size m = 0; m < root->count; m += OUTPUTS) {
      fetched = fetch_ahead(t, fetched, share);
      Products sums = multiply(t, root->rows + m * width, width, 0, root->stops[m / OUTPUTS]);
      UNROLLED for (int k = 0; k < OUTPUTS; k++) {
        UNROLLED for (int r = 0; r < DEPTH; r++) totals[r] += sums.of[k][r] * sums.of[k][r];
      }
    }
    memcpy(out + i, totals, sizeof totals);
  }
}

/* A symmetric matrix with this `side`. Each slot has one of its `places`, or -1 for zeros. */
typedef struct {
  const double *matrix;
  const int64_t *places;
  Size side;
} Form;

INLINE double entry(Form form, Size slot, Size other) {
  const int64_t row = form.places[slot], column = form.places[other];
  return row < 0 || column < 0 ? 0 : form.matrix[row * form.side + column];
}

/* `folded` is the numeric part of `form` with its lower triangle added to the upper, and rows of
   zeros up to a multiple of OUTPUTS. `weights` has a spare column for each category. */
static inline void quadratic_tile(const Tile *t, Form form, const double *folded, double *weights,
                                  double *out) {
  const Matrix *x = t->x;
  for (Size i = 0, fetched = 0; i < t->padded; i += STEP) {
    Vector totals[DEPTH] = {{0}};
    load_strip(t, i);
    for (Size j = 0; j < x->numeric; j += OUTPUTS) {
      fetched = fetch_ahead(t, fetched, STEP * OUTPUTS);
      Products sums = multiply(t, folded + j * x->numeric, x->numeric, j, x->numeric);
      UNROLLED for (int k = 0; k < OUTPUTS; k++) {
        UNROLLED for (int r = 0; r < DEPTH; r++) {
          totals[r] += sums.of[k][r] * AT(t->strip + (j + k) * STEP + r * LANES);
        }
      }
    }
    memcpy(out + i, totals, sizeof totals);
  }
  /* Each code becomes its place in the form. A level without one gets no weight. */
  for (Size c = 0; c < x->n_categories; c++) {
    int32_t *places = CODES(t, c);
    double *times = weights + c * t->pitch, *across = SCRATCH(t, PRODUCTS);
    for (Size i = 0; i < t->length; i++) {
      const int64_t place = form.places[x->categories[c].slot + places[i]];
      places[i] = place < 0 ? 0 : (int32_t)place;
      times[i] = TIMES(t, c)[i] * (place >= 0);
      across[i] = 0.5 * times[i] * form.matrix[places[i] * (form.side + 1)];
    }
    for (Size j = 0; j < x->numeric; j++) {
      if (form.places[j] < 0)
        continue;
      const double *row = form.matrix + form.places[j] * form.side;
      for (Size i = 0; i < t->length; i++)
        across[i] += row[places[i]] * COLUMN(t, j)[i];
    }
    for (Size b = 0; b < c; b++)
      for (Size i = 0; i < t->length; i++)
        across[i] +=
            form.matrix[places[i] * form.side + CODES(t, b)[i]] * weights[b * t->pitch + i];
    for (Size i = 0; i < t->length; i++)
      out[i] += 2 * times[i] * across[i];
  }
}

static inline double dot(const Tile *t, const double *left, const double *right) {
  Vector sums[DEPTH] = {{0}};
  for (Size i = 0; i < t->padded; i += STEP) {
    UNROLLED for (int r = 0; r < DEPTH; r++) {
      sums[r] += AT(left + i + r * LANES) * AT(right + i + r * LANES);
    }
  }
  UNROLLED for (int r = 1; r < DEPTH; r++) sums[0] += sums[r];
  return sum_lanes(sums[0]);
}

static inline void multiply_columns(const Tile *t, const double *left, const double *right,
                                    double *out) {
  for (Size i = 0; i < t->padded; i += LANES)
    AT(out + i) = AT(left + i) * AT(right + i);
}

static inline void gradient_tile(const Tile *t, const double *weights, double *out) {
  const Matrix *x = t->x;
  for (Size j = 0; j < x->numeric; j += TOGETHER) {
    Vector sums[TOGETHER][DEPTH] = {{{0}}};
    for (Size i = 0; i < t->padded; i += STEP) {
      UNROLLED for (int r = 0; r < DEPTH; r++) {
        Size row = i + r * LANES;
        UNROLLED for (int k = 0; k < TOGETHER; k++) {
          sums[k][r] += AT(weights + row) * AT(COLUMN(t, j + k) + row);
        }
      }
    }
    UNROLLED for (int k = 0; k < TOGETHER; k++) {
      UNROLLED for (int r = 1; r < DEPTH; r++) sums[k][0] += sums[k][r];
      if (j + k < x->numeric)
        out[j + k] += sum_lanes(sums[k][0]);
    }
  }
  for (Size i = 0; i < t->length && x->n_categories; i++)
    for (Size c = 0; c < x->n_categories; c++)
      out[x->categories[c].slot + CODES(t, c)[i]] += weights[i] * TIMES(t, c)[i];
}

/* Adds each row's numeric columns, times its weight, to the row of `table` that its code names. */
static inline void scatter(const Tile *t, const int32_t *codes, const double *weights,
                           double *table, Size pitch) {
  for (Size i = 0; i < t->length; i++) {
    double *restrict row = table + codes[i] * pitch;
    for (Size j = 0; j < t->x->numeric; j++)
      row[j] += weights[i] * COLUMN(t, j)[i];
  }
}

static inline void grouped_tile(const Tile *t, const int32_t *groups, const double *weights,
                                double *out) {
  const Matrix *x = t->x;
  scatter(t, groups, weights, out, x->width);
  for (Size c = 0; c < x->n_categories; c++)
    for (Size i = 0; i < t->length; i++)
      out[groups[i] * x->width + x->categories[c].slot + CODES(t, c)[i]] +=
          weights[i] * TIMES(t, c)[i];
}

/* A larger tile does not stay in the nearest caches, so each square asks for the next one's. */
enum { CACHED_VALUES = 256 * MOST_ROWS };

/* One square of the Gram matrix. Sums past its edge come from columns of zeros, and are dropped. */
INLINE void gram_block(const Tile *t, const double *weighted, Size j, Size k, int fetches_next,
                       double *out) {
  Vector sums[TALL][WIDE] = {{{0}}};
  const double *right[WIDE], *next[WIDE];
  memcpy(right, &COLUMN(t, k), sizeof right);
  memcpy(next, &COLUMN(t, k + WIDE < t->x->numeric ? k + WIDE : j), sizeof next);
  const Size pitch = t->pitch, side = t->x->numeric;
  for (int a = 0; fetches_next && a < TALL && j + a < side && k + WIDE < side; a++)
    __builtin_prefetch(out + (j + a) * side + k + WIDE, 1);
  for (Size i = 0; i < t->padded; i += LANES) {
    Vector values[WIDE];
    UNROLLED for (int b = 0; b < WIDE; b++) {
      values[b] = AT(right[b] + i);
      if (fetches_next)
        __builtin_prefetch(next[b] + i);
    }
    UNROLLED for (int a = 0; a < TALL; a++) {
      Vector left = AT(weighted + a * pitch + i);
      UNROLLED for (int b = 0; b < WIDE; b++) sums[a][b] += left * values[b];
    }
  }
  UNROLLED for (int a = 0; a < TALL; a++) {
    UNROLLED for (int b = 0; b < WIDE; b++) {
      if (j + a < side && k + b < side)
        out[(j + a) * side + k + b] += sum_lanes(sums[a][b]);
    }
  }
}

static inline void gram_tile(const Tile *t, const double *weights, double *out) {
  const Matrix *x = t->x;
  double *weighted = SCRATCH(t, PRODUCTS);
  /* The next tile's values, over about as many squares as there are. */
  const Size share = 2 * TALL * WIDE * t->capacity / (x->numeric + TALL + WIDE);
  for (Size j = 0, fetched = 0; j < x->numeric; j += TALL) {
    for (Size a = 0; a < TALL; a++)
      multiply_columns(t, weights, COLUMN(t, j + a), weighted + a * t->pitch);
    for (Size k = j; k < x->numeric; k += WIDE) {
      fetched = fetch_ahead(t, fetched, share);
      if (x->numeric * t->capacity > CACHED_VALUES)
        gram_block(t, weighted, j, k, 1, out);
      else
        gram_block(t, weighted, j, k, 0, out);
    }
  }
  out += x->numeric * x->numeric;
  for (Size c = 0; c < x->n_categories; c++) {
    const int32_t *codes = CODES(t, c);
    Size levels = x->categories[c].levels;
    multiply_columns(t, weights, TIMES(t, c), weighted);
    scatter(t, codes, weighted, out, x->numeric);
    out += levels * x->numeric;
    for (Size b = 0; b <= c; b++) {
      /* A category meets itself on the diagonal only. */
      Size across = b == c ? 0 : x->categories[b].levels;
      const int32_t *others = CODES(t, b);
      const double *times = TIMES(t, b);
      for (Size i = 0; i < t->length; i++)
        out[codes[i] * across + others[i]] += weighted[i] * times[i];
      out += b == c ? levels : levels * across;
    }
  }
}

/* Fills the columns SCORE, CURVATURE and LOSS. */
static inline void link_tile(const Tile *t, Link link, const double *y, const double *eta) {
  for (Size i = 0; i < t->padded; i += LANES) {
    Scored found = score(link, AT(y + i), AT(eta + i));
    AT(SCRATCH(t, SCORE) + i) = found.u;
    AT(SCRATCH(t, CURVATURE) + i) = found.h;
    AT(SCRATCH(t, LOSS) + i) = found.value;
  }
  /* The padding may lie outside the link's range, and a NaN would survive its mass of zero. */
  for (Size i = t->length; i < t->padded; i++)
    SCRATCH(t, SCORE)[i] = SCRATCH(t, CURVATURE)[i] = SCRATCH(t, LOSS)[i] = 0;
}

/* The copied columns turn from log odds against a baseline class into probabilities. */
static inline void softmax_tile(const Tile *t, double *baseline, double *log_total) {
  const Size count = t->x->numeric, pitch = t->pitch;
  for (Size i = 0; i < t->padded; i += LANES) {
    double *own = t->values + i;
    Vector highest = {0};
    for (Size j = 0; j < count; j++)
      highest = pick((Bits)(AT(own + j * pitch) > highest), AT(own + j * pitch), highest);
    Vector first = vanishing_exp(-highest), total = first;
    for (Size j = 0; j < count; j++)
      total += AT(own + j * pitch) = vanishing_exp(AT(own + j * pitch) - highest);
    Vector inverse = 1.0 / total;
    for (Size j = 0; j < count; j++)
      AT(own + j * pitch) *= inverse;
    AT(baseline + i) = first * inverse;
    /* `logarithm` would lose a NaN. */
    AT(log_total + i) = pick((Bits)(total >= 1.0), logarithm(total) + highest, total);
  }
}
