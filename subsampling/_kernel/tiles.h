/* Linear algebra on a tile: a few hundred rows that stay in the cache, copied as doubles
   where they need it. The last tile is padded with zeros and takes the same vector code, so that a
   row's result never depends on where it falls. twin.py says what each operation computes. */

#include "vectors.h"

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
  Size rows, numeric, count, width;
  Column *columns;
  const double *shift;
  Category *categories;
} Matrix;

enum { MOST_ROWS = 512, STEP = LANES * DEPTH, SCRATCH = 8 + BLOCK };

typedef struct {
  const Matrix *x;
  Size start, length, padded, capacity, pitch;
  /* Columns of `pitch` values each: the numeric ones, the categories' multipliers, and scratch. */
  double *values, *times, *scratch;
  int32_t *codes;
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
#define SPARE(t, k) ((t)->scratch + (k) * (t)->pitch)
#define PREFETCH(address) __builtin_prefetch((const void *)(address), 0, 2)

#define READ_AS(letter, Type)                                                                      \
  case letter:                                                                                     \
    if (index)                                                                                     \
      READ(Type, column->data + index[start + i] * column->stride)                                 \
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
static void read_column(const Column *column, const int64_t *index, Size start, Size length,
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

static void load(const Tile *t, const Column *column, double shift, double *out) {
  read_column(column, NULL, t->start, t->length, shift, out);
  memset(out + t->length, 0, (size_t)(t->padded - t->length) * sizeof *out);
}

static void store(const Tile *t, const double *values, double *out) {
  memcpy(out + t->start, values, (size_t)t->length * sizeof *out);
}

/* Returns 0 if a code is not in [0, levels). */
static int load_codes(const Tile *t, const Column *column, Size levels, int32_t *codes) {
  double *numbers = SPARE(t, SCRATCH - 1), limit = (double)levels;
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

static int load_tile(Tile *t, Size start) {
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
  for (Size c = 0; c < x->count; c++) {
    if (x->categories[c].times.stride || !start || t->length < t->padded)
      load(t, &x->categories[c].times, 0, TIMES(t, c));
    if (!load_codes(t, &x->categories[c].codes, x->categories[c].levels, CODES(t, c)))
      return 0;
  }
  return 1;
}

/* The numeric columns from `first` on, times `count` rows of `right`, into scratch from `out`. */
INLINE void multiply(const Tile *t, const double *right, Size pitch, Size first, int count,
                     double *out, int prefetches) {
  for (Size i = 0; i < t->padded; i += STEP) {
    Vector sums[OUTPUTS][DEPTH] = {{{0}}};
    for (Size j = first; j < t->x->numeric; j++) {
      UNROLLED for (int r = 0; r < DEPTH; r++) {
        if (prefetches && r * LANES % 8 == 0)
          PREFETCH(t->ahead[j] + 8 * (uintptr_t)(i + r * LANES));
        Vector values = AT(COLUMN(t, j) + i + r * LANES);
        UNROLLED for (int k = 0; k < count; k++) sums[k][r] += right[k * pitch + j] * values;
      }
    }
    UNROLLED for (int k = 0; k < count; k++) {
      UNROLLED for (int r = 0; r < DEPTH; r++) AT(out + k * t->pitch + i + r * LANES) = sums[k][r];
    }
  }
}

/* Multiplies by OUTPUTS rows of `right` if so many are `left`, or else by one. Returns which. */
static int project_tile(const Tile *t, const double *right, Size left, double *out,
                        int prefetches) {
  const Matrix *x = t->x;
  int count = left >= OUTPUTS ? OUTPUTS : 1;
  if (count == 1)
    multiply(t, right, x->width, 0, 1, out, prefetches);
  else
    multiply(t, right, x->width, 0, OUTPUTS, out, prefetches);
  for (int k = 0; k < count; k++)
    for (Size c = 0; c < x->count; c++) {
      const double *table = right + k * x->width + x->categories[c].slot, *times = TIMES(t, c);
      const int32_t *codes = CODES(t, c);
      double *restrict sums = out + k * t->pitch;
      for (Size i = 0; i < t->padded; i++)
        sums[i] += table[codes[i]] * times[i];
    }
  return count;
}

/* The sum of the squared products with the `count` rows of `right`. */
static void norms_tile(const Tile *t, const double *right, Size count, double *out,
                       int prefetches) {
  double *products = SPARE(t, SCRATCH - OUTPUTS);
  memset(out, 0, (size_t)t->padded * sizeof *out);
  for (Size k = 0, done; k < count; k += done) {
    done = project_tile(t, right + k * t->x->width, count - k, products, prefetches && !k);
    for (Size m = 0; m < done; m++)
      for (Size i = 0; i < t->padded; i += LANES)
        AT(out + i) += AT(products + m * t->pitch + i) * AT(products + m * t->pitch + i);
  }
}

/* `folded` is the numeric part of `form` with its lower triangle added to the upper, and rows of
   zeros up to a multiple of OUTPUTS. */
static void quadratic_tile(const Tile *t, const double *form, const double *folded, double *out) {
  const Matrix *x = t->x;
  double *products = SPARE(t, SCRATCH - OUTPUTS);
  memset(out, 0, (size_t)t->padded * sizeof *out);
  for (Size j = 0; j < x->numeric; j += OUTPUTS) {
    multiply(t, folded + j * x->numeric, x->numeric, j, OUTPUTS, products, !j);
    for (Size k = 0; k < OUTPUTS && j + k < x->numeric; k++)
      for (Size i = 0; i < t->padded; i += LANES)
        AT(out + i) += AT(products + k * t->pitch + i) * AT(COLUMN(t, j + k) + i);
  }
  for (Size c = 0; c < x->count; c++)
    for (Size i = 0; i < t->length; i++) {
      Size slot = x->categories[c].slot + CODES(t, c)[i];
      const double *row = form + slot * x->width;
      double across = 0, times = TIMES(t, c)[i];
      for (Size j = 0; j < x->numeric; j++)
        across += row[j] * COLUMN(t, j)[i];
      for (Size b = 0; b < c; b++)
        across += row[x->categories[b].slot + CODES(t, b)[i]] * TIMES(t, b)[i];
      out[i] += times * (2 * across + row[slot] * times);
    }
}

static double dot(const Tile *t, const double *left, const double *right) {
  Vector sums[DEPTH] = {{0}};
  for (Size i = 0; i < t->padded; i += STEP) {
    UNROLLED for (int r = 0; r < DEPTH; r++) {
      sums[r] += AT(left + i + r * LANES) * AT(right + i + r * LANES);
    }
  }
  UNROLLED for (int r = 1; r < DEPTH; r++) sums[0] += sums[r];
  return total(sums[0]);
}

static void scale(const Tile *t, const double *left, const double *right, double *out) {
  for (Size i = 0; i < t->padded; i += LANES)
    AT(out + i) = AT(left + i) * AT(right + i);
}

static void gradient_tile(const Tile *t, const double *weights, double *out) {
  const Matrix *x = t->x;
  for (Size j = 0; j < x->numeric; j++)
    out[j] += dot(t, weights, COLUMN(t, j));
  for (Size i = 0; i < t->length && x->count; i++)
    for (Size c = 0; c < x->count; c++)
      out[x->categories[c].slot + CODES(t, c)[i]] += weights[i] * TIMES(t, c)[i];
}

/* Adds each row's numeric columns, times its weight, to the row of `table` that its code names. */
static void scatter(const Tile *t, const int32_t *codes, const double *weights, double *table,
                    Size pitch) {
  for (Size i = 0; i < t->length; i++) {
    double *restrict row = table + codes[i] * pitch;
    for (Size j = 0; j < t->x->numeric; j++)
      row[j] += weights[i] * COLUMN(t, j)[i];
  }
}

static void grouped_tile(const Tile *t, const int32_t *groups, const double *weights, double *out) {
  const Matrix *x = t->x;
  scatter(t, groups, weights, out, x->width);
  for (Size c = 0; c < x->count; c++)
    for (Size i = 0; i < t->length; i++)
      out[groups[i] * x->width + x->categories[c].slot + CODES(t, c)[i]] +=
          weights[i] * TIMES(t, c)[i];
}

/* One square of the Gram matrix. Sums past its edge come from columns of zeros, and are dropped. */
static void gram_block(const Tile *t, const double *weighted, Size j, Size k, uintptr_t ahead,
                       double *out) {
  Vector sums[BLOCK][BLOCK] = {{{0}}};
  const double *right[BLOCK];
  memcpy(right, &COLUMN(t, k), sizeof right);
  const Size pitch = t->pitch, side = t->x->numeric;
  for (Size i = 0; i < t->padded; i += LANES) {
    Vector left[BLOCK];
    PREFETCH(ahead + 8 * (uintptr_t)i);
    UNROLLED for (int a = 0; a < BLOCK; a++) left[a] = AT(weighted + a * pitch + i);
    UNROLLED for (int b = 0; b < BLOCK; b++) {
      Vector values = AT(right[b] + i);
      UNROLLED for (int a = 0; a < BLOCK; a++) sums[a][b] += left[a] * values;
    }
  }
  UNROLLED for (int a = 0; a < BLOCK; a++) {
    UNROLLED for (int b = 0; b < BLOCK; b++) {
      if (j + a < side && k + b < side)
        out[(j + a) * side + k + b] += total(sums[a][b]);
    }
  }
}

static void gram_tile(const Tile *t, const double *weights, double *out) {
  const Matrix *x = t->x;
  double *weighted = SPARE(t, SCRATCH - BLOCK);
  for (Size j = 0, block = 0; j < x->numeric; j += BLOCK) {
    for (Size a = 0; a < BLOCK; a++)
      scale(t, weights, COLUMN(t, j + a), weighted + a * t->pitch);
    for (Size k = j; k < x->numeric; k += BLOCK, block++)
      gram_block(t, weighted, j, k, block < x->numeric ? t->ahead[block] : (uintptr_t)weights, out);
  }
  out += x->numeric * x->numeric;
  for (Size c = 0; c < x->count; c++) {
    const int32_t *codes = CODES(t, c);
    Size levels = x->categories[c].levels;
    scale(t, weights, TIMES(t, c), weighted);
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

/* Turns `eta` and `y` into u, h and the loss, in the three columns from `out`. */
static void link_tile(const Tile *t, Link link, const double *y, const double *eta, double *out) {
  for (Size i = 0; i < t->padded; i += LANES) {
    Scored found = score(link, AT(y + i), AT(eta + i));
    AT(out + i) = found.u;
    AT(out + t->pitch + i) = found.h;
    AT(out + 2 * t->pitch + i) = found.value;
  }
}
