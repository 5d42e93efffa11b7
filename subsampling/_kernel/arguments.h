/* The kernel's edge. Every shape, type and code is checked here before any memory is touched.
   A failed check sets a Python error and `failed`, and later checks then do nothing. */

#include <Python.h>

#include "tiles.h"

/* Whatever a call has acquired, as a list that `finish` releases. */
typedef struct Held {
  struct Held *next;
  Py_buffer view;
} Held;

typedef struct {
  Held *held;
  int failed;
  Matrix x;
  Tile tile;
  /* Set while tiles are worked on, without the GIL. */
  PyThreadState *thread;
  int has_bad_code;
} Call;

/* Far above any real size, and low enough that no product of two sizes overflows. */
static const Size LARGEST = (Size)1 << 28;
static const double ONE = 1.0;

static inline void *fail(Call *call, const char *message) {
  if (!call->failed && !PyErr_Occurred())
    PyErr_SetString(PyExc_ValueError, message);
  call->failed = 1;
  return NULL;
}

/* Zeroed memory, aligned for vectors, that lasts until `finish`. */
static inline void *allocate(Call *call, Size bytes) {
  Held *held = call->failed ? NULL : PyMem_Calloc(1, sizeof(Held) + 64 + (size_t)bytes);
  if (!held)
    return call->failed ? NULL : (PyErr_NoMemory(), fail(call, ""));
  held->next = call->held;
  call->held = held;
  char *start = (char *)(held + 1);
  return start + (64 - (uintptr_t)start % 64);
}

static inline Py_buffer *acquire(Call *call, PyObject *array, int flags) {
  if (!allocate(call, 0) || PyObject_GetBuffer(array, &call->held->view, flags | PyBUF_FORMAT))
    return fail(call, "");
  return &call->held->view;
}

static inline PyObject *finish(Call *call) {
  for (Held *held = call->held, *next; held; held = next) {
    next = held->next;
    if (held->view.obj)
      PyBuffer_Release(&held->view);
    PyMem_Free(held);
  }
  return call->failed ? NULL : Py_NewRef(Py_None);
}

/* The letter of a native number type, or 0. */
static inline char type_of(const Py_buffer *view) {
  const char *format = view->format + (view->format[0] == '=' || view->format[0] == '@');
  Size size = view->itemsize;
  if (!format[0] || format[1] || (size != 1 && size != 2 && size != 4 && size != 8))
    return 0;
  if (strchr("bhilq", format[0]))
    return "-bh-i---q"[size];
  if (strchr("?BHILQ", format[0]))
    return "-BH-I---Q"[size];
  return (format[0] == 'd' && size == 8) || (format[0] == 'f' && size == 4) ? format[0] : 0;
}

/* A contiguous, aligned array of this type. `size` is its length; if negative, it receives it. */
static inline void *packed(Call *call, PyObject *array, char type, Size *size, int flags) {
  Py_buffer *view = acquire(call, array, PyBUF_C_CONTIGUOUS | flags);
  if (!view || type_of(view) != type || (view->len && (uintptr_t)view->buf % 8))
    return fail(call, "An array is misaligned, or has the wrong type.");
  if (*size >= 0 && view->len / 8 != *size)
    return fail(call, "An array has the wrong size.");
  *size = view->len / 8;
  return view->buf;
}

static inline const double *input(Call *call, PyObject *array, Size size) {
  return packed(call, array, 'd', &size, 0);
}

static inline double *output(Call *call, PyObject *array, Size size) {
  return packed(call, array, 'd', &size, PyBUF_WRITABLE);
}

/* A matrix to fill, with `count` rows of this `length`. It may be a slice of a wider one. */
typedef struct {
  double *values;
  Size pitch;
} Results;

static inline Results results_of(Call *call, PyObject *array, Size count, Size length) {
  Py_buffer *view = acquire(call, array, PyBUF_STRIDES | PyBUF_WRITABLE);
  if (!view || type_of(view) != 'd' || view->ndim != 2 || view->shape[0] != count ||
      view->shape[1] != length || (view->len && (uintptr_t)view->buf % 8) ||
      (count > 1 && view->strides[0] % 8) || (length > 1 && view->strides[1] != 8)) {
    fail(call, "The results need a matrix of the right shape, with each row in one piece.");
    return (Results){0};
  }
  return (Results){view->buf, view->strides[0] / 8};
}

/* A matrix whose rows have `width` values. `count` receives how many rows it has. */
static inline const double *rows_of(Call *call, PyObject *array, Size width, Size *count) {
  Size size = -1;
  const double *values = packed(call, array, 'd', &size, 0);
  if (call->failed || !width || size % width || size / width > LARGEST)
    return fail(call, "A matrix has the wrong width.");
  *count = size / width;
  return values;
}

/* A value for each row, of any number type and stride. A scalar array stands for all rows. */
static inline Column column_of(Call *call, PyObject *array) {
  Py_buffer *view = acquire(call, array, PyBUF_STRIDES);
  if (!view || !type_of(view) || view->ndim > 1 || (view->ndim && view->shape[0] != call->x.rows)) {
    fail(call, "A column must hold one native number for each row.");
    return (Column){0};
  }
  return (Column){view->buf, view->ndim ? view->strides[0] : 0, type_of(view)};
}

static inline Column codes_of(Call *call, PyObject *array, Size levels) {
  Column codes = column_of(call, array);
  if (codes.type == 'd' || codes.type == 'f' || levels < 1 || levels > LARGEST)
    fail(call, "Codes must be integers, with at least one level.");
  return codes;
}

static inline void read_panels(Call *call, PyObject *panels) {
  Matrix *x = &call->x;
  Size filled = 0;
  x->columns = allocate(call, x->numeric * (Size)sizeof(Column));
  for (Size k = 0; k < PyTuple_Size(panels) && !call->failed; k++) {
    Py_buffer *view = acquire(call, PyTuple_GetItem(panels, k), PyBUF_STRIDES);
    if (!view || !type_of(view) || view->ndim != 2 || view->shape[0] != x->rows ||
        view->shape[1] > x->numeric - filled) {
      fail(call, "A panel must be a matrix of native numbers, with all rows and a shift each.");
      return;
    }
    for (Size j = 0; j < view->shape[1]; j++)
      x->columns[filled++] =
          (Column){(char *)view->buf + j * view->strides[1], view->strides[0], type_of(view)};
  }
  if (filled != x->numeric)
    fail(call, "There are more shifts than columns.");
}

static inline void read_categories(Call *call, PyObject *categories) {
  Matrix *x = &call->x;
  x->n_categories = PyTuple_Size(categories);
  x->categories = allocate(call, x->n_categories * (Size)sizeof(Category));
  for (Size c = 0; c < x->n_categories && !call->failed; c++) {
    Category *category = &x->categories[c];
    PyObject *codes, *times, *entry = PyTuple_GetItem(categories, c);
    if (!PyTuple_Check(entry) ||
        !PyArg_ParseTuple(entry, "OnO", &codes, &category->levels, &times)) {
      fail(call, "A category is a tuple of codes, levels and a multiplier.");
      return;
    }
    category->codes = codes_of(call, codes, category->levels);
    category->times =
        times == Py_None ? (Column){(const char *)&ONE, 0, 'd'} : column_of(call, times);
    category->slot = x->width;
    x->width += call->failed ? 0 : category->levels;
    if (x->width > LARGEST)
      fail(call, "There are too many levels.");
  }
}

/* IN_PLACE is for a function that reaches the numeric columns through COLUMN alone. */
typedef enum { COPIED, IN_PLACE } Access;

/* Reads a `Columns` tuple, and makes a tile for it. */
static inline void start(Call *call, PyObject *columns, Access access) {
  Matrix *x = &call->x;
  PyObject *panels, *shift, *categories;
  *call = (Call){.x.numeric = -1};
  if (!PyTuple_Check(columns) ||
      !PyArg_ParseTuple(columns, "nO!OO!", &x->rows, &PyTuple_Type, &panels, &shift, &PyTuple_Type,
                        &categories) ||
      x->rows < 0 || x->rows > LARGEST) {
    *x = (Matrix){0};
    fail(call, "The matrix must be a Columns tuple.");
    return;
  }
  x->shift = packed(call, shift, 'd', &x->numeric, 0);
  if (call->failed || x->numeric > LARGEST) {
    x->numeric = 0;
    fail(call, "There are too many columns.");
  }
  x->width = x->numeric;
  read_panels(call, panels);
  read_categories(call, categories);

  /* A tile should fill less than a 1 MB cache. The odd pitch keeps its columns from
     competing for the same cache sets. */
  Tile *t = &call->tile;
  t->x = x;
  t->reads_in_place = access == IN_PLACE;
  t->capacity = MOST_ROWS;
  while (t->capacity > 128 && t->capacity * x->numeric > 110000)
    t->capacity /= 2;
  t->pitch = t->capacity + 8;
  t->values = allocate(call, 8 * t->pitch * (x->numeric + 1));
  t->columns = allocate(call, (x->numeric + OVERHANG) * (Size)sizeof(double *));
  for (Size j = 0; j < OVERHANG && !call->failed; j++)
    COLUMN(t, x->numeric + j) = t->values + x->numeric * t->pitch;
  t->times = allocate(call, 8 * t->pitch * x->n_categories);
  t->scratch = allocate(call, 8 * t->pitch * SCRATCH_COLUMNS);
  t->codes = allocate(call, 4 * t->pitch * (x->n_categories + 1));
  t->strip = allocate(call, 8 * STEP * (x->numeric + OVERHANG));
  t->ahead = allocate(call, x->numeric * (Size)sizeof(uintptr_t));
}

/* Loads the next tile. The GIL is released from the first call until the one that returns 0. */
static inline int next_tile(Call *call) {
  if (call->failed)
    return 0;
  Tile *t = &call->tile;
  Size row = call->thread ? t->start + t->capacity : 0;
  if (!call->thread)
    call->thread = PyEval_SaveThread();
  if (!call->has_bad_code && row < call->x.rows) {
    if (load_tile(t, row))
      return 1;
    call->has_bad_code = 1;
  }
  PyEval_RestoreThread(call->thread);
  call->thread = NULL;
  if (call->has_bad_code)
    fail(call, "A code is out of range.");
  return 0;
}

static inline Size gram_size(const Matrix *x) {
  Size size = x->numeric * x->numeric;
  for (Size c = 0; c < x->n_categories && x->categories; c++)
    size += x->categories[c].levels * (x->categories[c].slot + 1);
  return size;
}
