/* The compiled kernel. setup.py builds this file once for each instruction set, as VARIANT.
   Each function releases the GIL, starts no threads, and computes what its namesake in twin.py
   does. */

#include "arguments.h"
#include "effects.h"
#include "piecewise.h"

static PyObject *project(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *right_, *out_;
  if (!PyArg_ParseTuple(args, "OOO", &columns, &right_, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Size count = 0;
  const double *right = rows_of(&call, right_, call.x.width, &count);
  double *out = output(&call, out_, count * call.x.rows);
  for (Tile *t = &call.tile; next_tile(&call);)
    for (Size k = 0, done; k < count; k += done) {
      done = project_several(t, right + k * call.x.width, count - k);
      for (Size m = 0; m < done; m++)
        store(t, SCRATCH(t, PRODUCTS + m), out + (k + m) * call.x.rows);
    }
  return finish(&call);
}

static PyObject *quadratic(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *form_, *out_;
  if (!PyArg_ParseTuple(args, "OOO", &columns, &form_, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Size side = call.x.numeric, width = call.x.width;
  const double *form = input(&call, form_, call.failed ? 0 : width * width);
  double *out = output(&call, out_, call.x.rows);
  double *folded = allocate(&call, 8 * side * (side + OUTPUTS));
  for (Size j = 0; j < side && !call.failed; j++)
    for (Size k = j; k < side; k++)
      folded[j * side + k] = form[j * width + k] + (k > j ? form[k * width + j] : 0);
  for (Tile *t = &call.tile; next_tile(&call);) {
    quadratic_tile(t, form, folded, SCRATCH(t, NORMS));
    store(t, SCRATCH(t, NORMS), out);
  }
  return finish(&call);
}

static PyObject *transposed(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *weights_, *out_;
  if (!PyArg_ParseTuple(args, "OOO", &columns, &weights_, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Column weights = column_of(&call, weights_);
  double *out = output(&call, out_, call.x.width);
  for (Tile *t = &call.tile; next_tile(&call);) {
    load(t, &weights, 0, SCRATCH(t, WEIGHTS));
    gradient_tile(t, SCRATCH(t, WEIGHTS), out);
  }
  return finish(&call);
}

static PyObject *gram(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *weights_, *out_;
  if (!PyArg_ParseTuple(args, "OOO", &columns, &weights_, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Column weights = column_of(&call, weights_);
  double *out = output(&call, out_, call.failed ? 0 : gram_size(&call.x));
  for (Tile *t = &call.tile; next_tile(&call);) {
    load(t, &weights, 0, SCRATCH(t, WEIGHTS));
    gram_tile(t, SCRATCH(t, WEIGHTS), out);
  }
  return finish(&call);
}

/* `transposed` or `gram` for each of a tuple of weights, with one read of the matrix. */
static PyObject *for_each(PyObject *args, int is_gram) {
  PyObject *columns, *weights_, *out_;
  if (!PyArg_ParseTuple(args, "OO!O", &columns, &PyTuple_Type, &weights_, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Size count = PyTuple_Size(weights_);
  Size size = call.failed ? 0 : is_gram ? gram_size(&call.x) : call.x.width;
  if (count && size > PY_SSIZE_T_MAX / count)
    fail(&call, "There are too many sums.");
  double *out = output(&call, out_, call.failed ? 0 : count * size);
  Column *weights = allocate(&call, count * (Size)sizeof(Column));
  for (Size k = 0; k < count && !call.failed; k++)
    weights[k] = column_of(&call, PyTuple_GetItem(weights_, k));
  for (Tile *t = &call.tile; next_tile(&call);)
    for (Size k = 0; k < count; k++) {
      load(t, &weights[k], 0, SCRATCH(t, WEIGHTS));
      if (is_gram)
        gram_tile(t, SCRATCH(t, WEIGHTS), out + k * size);
      else
        gradient_tile(t, SCRATCH(t, WEIGHTS), out + k * size);
    }
  return finish(&call);
}

static PyObject *transposed_each(PyObject *Py_UNUSED(module), PyObject *args) {
  return for_each(args, 0);
}

static PyObject *gram_each(PyObject *Py_UNUSED(module), PyObject *args) {
  return for_each(args, 1);
}

static PyObject *grouped(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *weights_, *groups_, *out_;
  Size count;
  if (!PyArg_ParseTuple(args, "OOOnO", &columns, &weights_, &groups_, &count, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Column weights = column_of(&call, weights_), groups = codes_of(&call, groups_, count);
  double *out = output(&call, out_, call.failed ? 0 : count * call.x.width);
  for (Tile *t = &call.tile; next_tile(&call);) {
    load(t, &weights, 0, SCRATCH(t, WEIGHTS));
    call.has_bad_code = !load_codes(t, &groups, count, CODES(t, call.x.n_categories));
    if (!call.has_bad_code)
      grouped_tile(t, CODES(t, call.x.n_categories), SCRATCH(t, WEIGHTS), out);
  }
  return finish(&call);
}

static PyObject *gather(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *index_, *out_;
  if (!PyArg_ParseTuple(args, "OOO", &columns, &index_, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Size count = index_ == Py_None ? call.x.rows : -1;
  const int64_t *index = index_ == Py_None ? NULL : packed(&call, index_, 'q', &count, 0);
  if (count > LARGEST)
    fail(&call, "There are too many rows.");
  double *out = output(&call, out_, call.failed ? 0 : count * call.x.numeric);
  for (Size i = 0; index && i < count && !call.failed; i++)
    if (index[i] < 0 || index[i] >= call.x.rows)
      fail(&call, "A row is out of range.");
  if (!call.failed) {
    PyThreadState *thread = PyEval_SaveThread();
    /* A tile at a time, so that the rows of a row-major panel are still in the cache. */
    for (Size row = 0; row < count; row += MOST_ROWS)
      for (Size j = 0; j < call.x.numeric; j++)
        read_column(&call.x.columns[j], index, row,
                    count - row < MOST_ROWS ? count - row : MOST_ROWS, call.x.shift[j],
                    out + j * count + row);
    PyEval_RestoreThread(thread);
  }
  return finish(&call);
}

/* A converter for PyArg_ParseTuple. */
static int read_link(PyObject *given, void *address) {
  Link *link = address;
  if (!PyArg_Parse(given, "(iddddd)", &link->code, &link->power, &link->quantile, &link->slack,
                   &link->alpha, &link->exponent))
    return 0;
  if (link->code >= 0 && link->code < LINKS)
    return 1;
  PyErr_SetString(PyExc_ValueError, "The link is unknown.");
  return 0;
}

static PyObject *scores(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *out_;
  Link link;
  if (!PyArg_ParseTuple(args, "OO&O", &columns, read_link, &link, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  double *out = output(&call, out_, (LOSS - ETA) * call.x.rows);
  if (call.x.numeric != 2)
    fail(&call, "The columns must be the response and the linear predictor.");
  for (Tile *t = &call.tile; next_tile(&call);) {
    link_tile(t, link, COLUMN(t, 0), COLUMN(t, 1));
    for (Size k = SCORE; k <= LOSS; k++)
      store(t, SCRATCH(t, k), out + (k - SCORE) * call.x.rows);
  }
  return finish(&call);
}

static PyObject *softmax(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *out_;
  if (!PyArg_ParseTuple(args, "OO", &columns, &out_))
    return NULL;
  Call call;
  start(&call, columns, COPIED);
  const Size count = call.x.numeric, n = call.x.rows;
  double *out = output(&call, out_, (count + 2) * n);
  for (Tile *t = &call.tile; next_tile(&call);) {
    softmax_tile(t, SCRATCH(t, WEIGHTS), SCRATCH(t, LOSS));
    store(t, SCRATCH(t, WEIGHTS), out);
    for (Size j = 0; j < count; j++)
      store(t, COLUMN(t, j), out + (j + 1) * n);
    store(t, SCRATCH(t, LOSS), out + (count + 1) * n);
  }
  return finish(&call);
}

static PyObject *sweep(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *right_, *y_, *offset_, *mass_, *rows_, *gradient_, *gram_;
  Link link;
  if (!PyArg_ParseTuple(args, "OOO&(OOO)OOO", &columns, &right_, read_link, &link, &y_, &offset_,
                        &mass_, &rows_, &gradient_, &gram_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Size count = 0, n = call.x.rows;
  const double *right = rows_of(&call, right_, call.x.width, &count);
  Column y = column_of(&call, y_), offset = column_of(&call, offset_);
  Column mass = column_of(&call, mass_);
  double *rows = output(&call, rows_, (NORMS + (count > 1)) * n);
  double *gradient = output(&call, gradient_, call.x.width);
  double *sums =
      gram_ == Py_None ? NULL : output(&call, gram_, call.failed ? 0 : gram_size(&call.x));
  if (!count)
    fail(&call, "The coefficients are missing.");
  for (Tile *t = &call.tile; next_tile(&call);) {
    double *eta = SCRATCH(t, ETA), *u = SCRATCH(t, SCORE), *h = SCRATCH(t, CURVATURE);
    double *given = SCRATCH(t, WEIGHTS);
    project_tile(t, right, eta);
    load(t, &offset, 0, given);
    for (Size i = 0; i < t->padded; i += LANES)
      AT(eta + i) += AT(given + i);
    load(t, &y, 0, given);
    link_tile(t, link, given, eta);
    if (count > 1)
      norms_tile(t, right + call.x.width, count - 1, SCRATCH(t, NORMS));
    for (Size k = 0; k < NORMS + (count > 1); k++)
      store(t, SCRATCH(t, k), rows + k * n);
    load(t, &mass, 0, given);
    multiply_columns(t, u, given, u);
    gradient_tile(t, u, gradient);
    multiply_columns(t, h, given, h);
    if (sums)
      gram_tile(t, h, sums);
  }
  return finish(&call);
}

static PyObject *piecewise(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *edges_, *table_, *out_;
  Pieces pieces = {.count = -1};
  if (!PyArg_ParseTuple(args, "O(OOnp)O", &columns, &edges_, &table_, &pieces.degree,
                        &pieces.is_banded, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  pieces.edges = packed(&call, edges_, 'd', &pieces.count, 0);
  if (--pieces.count < 1 || pieces.count > LARGEST || pieces.degree < 0 ||
      pieces.degree > LARGEST || call.x.numeric != 1) {
    fail(&call, "There must be one column, a piece and a degree.");
    return finish(&call);
  }
  pieces.table = rows_of(&call, table_, pieces.count * (pieces.degree + 1), &pieces.band);
  if (!pieces.band)
    fail(&call, "There must be a function.");
  const Size width = pieces.band + (pieces.is_banded ? pieces.count - 1 : 0);
  double *out = output(&call, out_, width * call.x.rows);
  double *powers = allocate(&call, 8 * call.tile.pitch * (pieces.degree + 1));
  double *values = allocate(&call, 8 * call.tile.pitch * (width + 3));
  double *table =
      allocate(&call, call.failed ? 0 : 8 * pieces.count * (pieces.degree + 1) * (pieces.band + 3));
  if (!call.failed)
    interleave(&pieces, table);
  for (Tile *t = &call.tile; next_tile(&call);) {
    if (pieces.is_banded)
      memset(values, 0, (size_t)(t->pitch * width) * sizeof *values);
    piecewise_tile(t, &pieces, powers, values);
    for (Size j = 0; j < width; j++)
      store(t, values + j * t->pitch, out + j * call.x.rows);
  }
  return finish(&call);
}

static PyObject *variants(PyObject *module, PyObject *unused) {
  (void)module, (void)unused;
  int has_avx2 = 0, has_avx512 = 0;
#if defined(__x86_64__)
  has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  has_avx512 = has_avx2 && __builtin_cpu_supports("avx512f") &&
               __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
               __builtin_cpu_supports("avx512bw");
#endif
  return has_avx512 ? Py_BuildValue("(sss)", "avx512", "avx2", "baseline")
         : has_avx2 ? Py_BuildValue("(ss)", "avx2", "baseline")
                    : Py_BuildValue("(s)", "baseline");
}

#define METHOD(name)                                                                               \
  { #name, name, METH_VARARGS, NULL }
static PyMethodDef methods[] = {
    METHOD(project),         METHOD(quadratic),    METHOD(transposed),    METHOD(gram),
    METHOD(grouped),         METHOD(gather),       METHOD(sweep),         METHOD(subtract_levels),
    METHOD(add_to_levels),   METHOD(cross_levels), METHOD(pair_products), METHOD(eliminate),
    METHOD(transposed_each), METHOD(gram_each),    METHOD(scores),        METHOD(softmax),
    METHOD(piecewise),       METHOD(variants),     {NULL, NULL, 0, NULL},
};

#define QUOTED(name) #name
#define NAME(variant) QUOTED(variant)
#define JOINED(prefix, variant) prefix##variant
#define INIT(variant) JOINED(PyInit_, variant)

/* The kernel keeps no state, so free-threaded Python need not turn its GIL on for it. */
static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

static PyModuleDef definition = {.m_base = PyModuleDef_HEAD_INIT,
                                 .m_name = NAME(VARIANT),
                                 .m_methods = methods,
                                 .m_slots = slots};

PyMODINIT_FUNC INIT(VARIANT)(void) { return PyModuleDef_Init(&definition); }
