/* Absorbed effects. Each row has a slot for each factor: the row of a table that holds its level.
   twin_effects.py says what each function computes. */
#include "arguments.h"

#include "effects.h"

/* Tables outgrow the nearer caches, so a row's entries are fetched this many rows early. */
enum { ROWS_AHEAD = 32 };

/* A contiguous array of 32-bit integers in [0, limit). `size` receives its length. */
static int32_t *indices(Call *call, PyObject *array, Size *size, Size limit, int flags) {
  Py_buffer *view = acquire(call, array, PyBUF_C_CONTIGUOUS | flags);
  if (!view || type_of(view) != 'i' || (view->len && (uintptr_t)view->buf % 4) || limit > INT32_MAX)
    return fail(call, "Indices must be aligned 32-bit integers.");
  int32_t *values = view->buf;
  uint32_t bad = 0;
  *size = view->len / 4;
  for (Size i = 0, count = flags & PyBUF_WRITABLE ? 0 : *size; i < count; i++)
    bad |= (uint32_t)values[i] >= (uint32_t)limit;
  return bad ? fail(call, "An index is out of range.") : values;
}

/* The slots of `rows` rows. `factors` receives how many each has. */
static const int32_t *slots_of(Call *call, PyObject *array, Size rows, Size limit, Size *factors) {
  Size size = 0;
  const int32_t *slots = indices(call, array, &size, limit, 0);
  *factors = rows ? size / rows : 0;
  return *factors * rows == size ? slots
                                 : fail(call, "Every row must have a slot for each factor.");
}

/* A tile lies by columns and a table by rows. Squares of four by four pass between them. */
#define ACROSS(square, k) ((Quad){square[0][k], square[1][k], square[2][k], square[3][k]})

INLINE void fetch_rows(const double *table, Size width, const int32_t *slots, Size count) {
  for (Size k = 0; k < count; k++) {
    __builtin_prefetch(table + slots[k] * width);
    __builtin_prefetch(table + slots[k] * width + width / 2);
    __builtin_prefetch(table + slots[k] * width + width - 1);
  }
}

/* The tile has a spare column of zeros after its numeric ones. Returns 0 if all of it is finite. */
static double subtract_tile(const Tile *t, const int32_t *slots, Size factors, const double *table,
                            double *out) {
  const Size width = t->x->numeric + 1, pitch = t->pitch, n = t->x->rows, length = t->length;
  const Size whole = width < 4 ? 0 : length / 4 * 4, left = n - t->start;
  const double *values = t->values;
  double check = 0;
  for (Size i = 0; i < whole; i += 4) {
    const int32_t *own = slots + i * factors;
    if (i + ROWS_AHEAD + 4 <= left)
      fetch_rows(table, width, own + ROWS_AHEAD * factors, 4 * factors);
    for (Size next = 0; next < width; next += 4) {
      /* The last square overlaps the one before it. */
      Size j = next + 4 <= width ? next : width - 4;
      Quad sums[4] = {{0}};
      for (Size k = 0; k < factors; k++) {
        UNROLLED for (int r = 0; r < 4; r++) sums[r] +=
            QUAD(table + own[r * factors + k] * width + j);
      }
      UNROLLED for (int c = 0; c < 4; c++) QUAD(out + (j + c) * n + i) =
          QUAD(values + (j + c) * pitch + i) - ACROSS(sums, c);
    }
  }
  for (Size j = 0; j < width; j++) {
    for (Size i = whole; i < length; i++) {
      double sum = 0;
      for (Size k = 0; k < factors; k++)
        sum += table[slots[i * factors + k] * width + j];
      out[j * n + i] = values[j * pitch + i] - sum;
    }
    check += dot(t, COLUMN(t, j), COLUMN(t, width - 1));
  }
  return check;
}

PyObject *subtract_levels(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *slots_, *table_, *out_;
  if (!PyArg_ParseTuple(args, "OOOO", &columns, &slots_, &table_, &out_))
    return NULL;
  Call call;
  start(&call, columns, COPIED);
  Size levels = 0, factors = 0, width = call.x.numeric + 1, n = call.x.rows;
  const double *table = rows_of(&call, table_, width, &levels);
  const int32_t *slots = slots_of(&call, slots_, n, levels, &factors);
  double *out = output(&call, out_, width * n);
  if (call.x.n_categories)
    fail(&call, "Categories must be written out.");
  double check = 0;
  for (Tile *t = &call.tile; next_tile(&call);)
    check += subtract_tile(t, slots + t->start * factors, factors, table, out + t->start);
  Py_XDECREF(finish(&call));
  return call.failed ? NULL : PyBool_FromLong(check == 0);
}

static void add_tile(const Tile *t, const int32_t *slots, Size factors, double *table) {
  const Size width = t->x->numeric, pitch = t->pitch, length = t->length;
  const Size whole = length / 4 * 4, squared = width / 4 * 4, left = t->x->rows - t->start;
  const double *values = t->values;
  for (Size i = 0; i < whole; i += 4) {
    const int32_t *own = slots + i * factors;
    if (i + ROWS_AHEAD + 4 <= left)
      fetch_rows(table, width, own + ROWS_AHEAD * factors, 4 * factors);
    for (Size j = 0; j < squared; j += 4) {
      Quad square[4];
      UNROLLED for (int c = 0; c < 4; c++) square[c] = QUAD(values + (j + c) * pitch + i);
      for (Size k = 0; k < factors; k++) {
        UNROLLED for (int r = 0; r < 4; r++) QUAD(table + own[r * factors + k] * width + j) +=
            ACROSS(square, r);
      }
    }
  }
  for (Size j = 0; j < width; j++)
    for (Size k = 0; k < factors; k++)
      for (Size i = j < squared ? whole : 0; i < length; i++)
        table[slots[i * factors + k] * width + j] += values[j * pitch + i];
}

PyObject *add_to_levels(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *weights_, *slots_, *out_;
  Size weighted;
  if (!PyArg_ParseTuple(args, "OOnOO", &columns, &weights_, &weighted, &slots_, &out_))
    return NULL;
  Call call;
  start(&call, columns, COPIED);
  Size levels = 0, factors = 0;
  Column weights = column_of(&call, weights_);
  rows_of(&call, out_, call.x.numeric, &levels);
  double *out = output(&call, out_, levels * call.x.numeric);
  const int32_t *slots = slots_of(&call, slots_, call.x.rows, levels, &factors);
  if (call.x.n_categories || weighted < 0 || weighted > call.x.numeric)
    fail(&call, "Categories must be written out, and the weighted columns must exist.");
  for (Tile *t = &call.tile; next_tile(&call);) {
    load(t, &weights, 0, SCRATCH(t, WEIGHTS));
    for (Size j = 0; j < weighted; j++)
      multiply_columns(t, SCRATCH(t, WEIGHTS), COLUMN(t, j), t->values + j * t->pitch);
    add_tile(t, slots + t->start * factors, factors, out);
  }
  return finish(&call);
}

/* A sparse matrix by rows: row r has the entries from starts[r] up to starts[r + 1]. */
typedef struct {
  Size rows;
  int32_t *starts, *columns;
  double *values;
} Sparse;

/* A counting sort of the pairs by their first slot. It leaves each row's end in `starts`. */
static void sort_pairs(const int32_t *slots, Size n, Size factors, const double *weights,
                       Sparse m) {
  memset(m.starts, 0, (size_t)(m.rows + 1) * sizeof *m.starts);
  for (Size k = 0; k + 1 < factors; k++)
    for (Size i = 0; i < n; i++)
      m.starts[slots[i * factors + k] + 1] += (int32_t)(factors - 1 - k);
  for (Size r = 0; r < m.rows; r++)
    m.starts[r + 1] += m.starts[r];
  for (Size k = 0; k + 1 < factors; k++)
    for (Size i = 0; i < n; i++) {
      if (i + ROWS_AHEAD < n) {
        int32_t later = m.starts[slots[(i + ROWS_AHEAD) * factors + k]];
        __builtin_prefetch(m.columns + later, 1);
        __builtin_prefetch(m.values + later, 1);
      }
      for (Size other = k + 1; other < factors; other++) {
        int32_t at = m.starts[slots[i * factors + k]]++;
        m.columns[at] = slots[i * factors + other];
        m.values[at] = weights[i];
      }
    }
}

/* Adds up a row's entries of one column. `after[c]` is one past where column c was last put. */
static void merge_pairs(Sparse m, int32_t *after) {
  int32_t from = 0, kept = 0;
  for (Size r = 0; r < m.rows; r++) {
    int32_t stop = m.starts[r], first = m.starts[r] = kept;
    for (; from < stop; from++) {
      int32_t column = m.columns[from];
      if (after[column] > first) {
        m.values[after[column] - 1] += m.values[from];
      } else {
        m.columns[kept] = column;
        m.values[kept] = m.values[from];
        after[column] = ++kept;
      }
    }
  }
  m.starts[m.rows] = kept;
}

PyObject *cross_levels(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *slots_, *weights_, *starts_, *columns_, *values_;
  if (!PyArg_ParseTuple(args, "OO(OOO)", &slots_, &weights_, &values_, &columns_, &starts_))
    return NULL;
  Call call = {0};
  Sparse m = {0};
  Size n = -1, factors = 0, room = 0;
  const double *weights = packed(&call, weights_, 'd', &n, 0);
  m.starts = indices(&call, starts_, &m.rows, 0, PyBUF_WRITABLE);
  m.columns = indices(&call, columns_, &room, 0, PyBUF_WRITABLE);
  m.values = output(&call, values_, room);
  if (--m.rows < 0)
    fail(&call, "The starts of the rows are missing.");
  const int32_t *slots = slots_of(&call, slots_, n, m.rows, &factors);
  if (room > INT32_MAX || (double)n * (double)factors * (double)(factors - 1) != 2.0 * (double)room)
    fail(&call, "There must be room for each pair of each row.");
  int32_t *after = allocate(&call, 4 * m.rows);
  if (!call.failed) {
    PyThreadState *thread = PyEval_SaveThread();
    sort_pairs(slots, n, factors, weights, m);
    merge_pairs(m, after);
    PyEval_RestoreThread(thread);
  }
  return finish(&call);
}

/* Reads SciPy's (data, indices, indptr) of a matrix with `side` columns. */
static Sparse sparse_of(Call *call, PyObject *matrix, Size side) {
  PyObject *values, *columns, *starts;
  Sparse m = {0};
  Size entries = 0;
  if (side < 0 || side > LARGEST || !PyArg_ParseTuple(matrix, "OOO", &values, &columns, &starts)) {
    fail(call, "There are too many columns.");
    return m;
  }
  m.columns = indices(call, columns, &entries, side, 0);
  m.starts = indices(call, starts, &m.rows, entries + 1, 0);
  m.values = (double *)input(call, values, entries);
  if (--m.rows < 0)
    fail(call, "The starts of the rows are missing.");
  return m;
}

PyObject *pair_products(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *matrix_, *weights_, *out_;
  Size side;
  if (!PyArg_ParseTuple(args, "O!OnO", &PyTuple_Type, &matrix_, &weights_, &side, &out_))
    return NULL;
  Call call = {0};
  Sparse m = sparse_of(&call, matrix_, side);
  const double *weights = input(&call, weights_, m.rows);
  double *out = output(&call, out_, call.failed ? 0 : side * side);
  if (!call.failed) {
    PyThreadState *thread = PyEval_SaveThread();
    for (Size r = 0; r < m.rows; r++)
      for (Size a = m.starts[r], stop = m.starts[r + 1]; a < stop; a++) {
        double *restrict row = out + m.columns[a] * side, left = weights[r] * m.values[a];
        row[m.columns[a]] += 0.5 * left * m.values[a];
        for (Size b = a + 1; b < stop; b++)
          row[m.columns[b]] += left * m.values[b];
      }
    PyEval_RestoreThread(thread);
  }
  return finish(&call);
}

/* `count` quads of columns from `j` on, for row r. Each of the four matrices may be absent. */
INLINE void eliminate_row(Sparse m, Size r, double share, Size width, Size j, int count,
                          const double *base, const double *values, double *first, double *rest) {
  Quad sums[3] = {{0}};
  const Size start = m.starts[r], stop = m.starts[r + 1];
  for (Size a = start; values && a < stop; a++) {
    UNROLLED for (int q = 0; q < count; q++) sums[q] -=
        m.values[a] * QUAD(values + m.columns[a] * width + j + 4 * q);
  }
  UNROLLED for (int q = 0; q < count; q++) {
    if (base)
      sums[q] += QUAD(base + r * width + j + 4 * q);
    sums[q] *= share;
    if (first)
      QUAD(first + r * width + j + 4 * q) = sums[q];
  }
  for (Size a = start; rest && a < stop; a++) {
    double weight = m.values[a], *row = rest + m.columns[a] * width + j;
    UNROLLED for (int q = 0; q < count; q++) QUAD(row + 4 * q) += weight * sums[q];
  }
}

PyObject *eliminate(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *matrix_, *shares_, *base_, *values_, *first_, *rest_;
  Size side, width;
  if (!PyArg_ParseTuple(args, "O!O(nn)(OO)(OO)", &PyTuple_Type, &matrix_, &shares_, &side, &width,
                        &base_, &values_, &first_, &rest_))
    return NULL;
  Call call = {0};
  Sparse m = sparse_of(&call, matrix_, side);
  if (call.failed || width < 0 || width > LARGEST || width % 4) {
    fail(&call, "The width must be a multiple of 4.");
    return finish(&call);
  }
  const double *shares = input(&call, shares_, m.rows);
  const double *base = base_ == Py_None ? NULL : input(&call, base_, m.rows * width);
  const double *values = values_ == Py_None ? NULL : input(&call, values_, side * width);
  double *first = first_ == Py_None ? NULL : output(&call, first_, m.rows * width);
  double *rest = rest_ == Py_None ? NULL : output(&call, rest_, side * width);
  if (!call.failed) {
    PyThreadState *thread = PyEval_SaveThread();
    for (Size r = 0; r < m.rows; r++) {
      Size j = 0;
      for (; j + 12 <= width; j += 12)
        eliminate_row(m, r, shares[r], width, j, 3, base, values, first, rest);
      for (; j < width; j += 4)
        eliminate_row(m, r, shares[r], width, j, 1, base, values, first, rest);
    }
    PyEval_RestoreThread(thread);
  }
  return finish(&call);
}
