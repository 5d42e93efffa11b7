/* The compiled kernel. setup.py builds this file once for each instruction set, as VARIANT.
   Each function releases the GIL, starts no threads, and computes what its namesake in twin.py
   does. */

#include "arguments.h"
#include "effects.h"
#include "piecewise.h"
#include "screen.h"

static PyObject *project(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *right_, *out_;
  if (!PyArg_ParseTuple(args, "OOO", &columns, &right_, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Size count = 0;
  const double *right = rows_of(&call, right_, call.x.width, &count);
  const Results out = results_of(&call, out_, count, call.x.rows);
  for (Tile *t = &call.tile; next_tile(&call);)
    for (Size k = 0, done; k < count; k += done) {
      done = project_several(t, right + k * call.x.width, count - k);
      for (Size m = 0; m < done; m++)
        store(t, SCRATCH(t, PRODUCTS + m), out.values + (k + m) * out.pitch);
    }
  return finish(&call);
}

static PyObject *quadratic(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *matrix, *places, *out_;
  Form form;
  if (!PyArg_ParseTuple(args, "OOOO", &columns, &matrix, &places, &out_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  Size side = call.x.numeric, width = call.x.width;
  Size size = -1;
  form.matrix = packed(&call, matrix, 'd', &size, 0);
  form.places = packed(&call, places, 'q', &width, 0);
  form.side = call.failed ? 0 : (Size)(sqrt((double)size) + 0.5);
  if (!size || form.side * form.side != size)
    fail(&call, "A form must be square, and not empty.");
  for (Size j = 0; j < width && !call.failed; j++)
    if (form.places[j] >= form.side)
      fail(&call, "A place is out of range.");
  double *out = output(&call, out_, call.x.rows);
  double *folded = allocate(&call, 8 * side * (side + OUTPUTS));
  double *weights = allocate(&call, 8 * call.tile.pitch * call.x.n_categories);
  for (Size j = 0; j < side && !call.failed; j++)
    for (Size k = j; k < side; k++)
      folded[j * side + k] = entry(form, j, k) + (k > j ? entry(form, k, j) : 0);
  for (Tile *t = &call.tile; next_tile(&call);) {
    quadratic_tile(t, form, folded, weights, SCRATCH(t, NORMS));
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
  const Results out = results_of(&call, out_, call.x.numeric, count);
  for (Size i = 0; index && i < count && !call.failed; i++)
    if (index[i] < 0 || index[i] >= call.x.rows)
      fail(&call, "A row is out of range.");
  if (!call.failed) {
    PyThreadState *thread = PyEval_SaveThread();
    /* A tile at a time, so that the rows of a row-major panel are still in the cache. */
    const Size length = index ? 4 * MOST_ROWS : MOST_ROWS;
    for (Size row = 0; row < count; row += length)
      for (Size j = 0; j < call.x.numeric; j++)
        read_column(&call.x.columns[j], index, row, count - row < length ? count - row : length,
                    call.x.shift[j], out.values + j * out.pitch + row);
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

/* What `sweep` and `screen` share: the coefficients and a root of the norms, and the loss. */
typedef struct {
  const double *coefficients;
  Root root;
  Link link;
  Column y, offset, mass;
} Fit;

static Fit fit_of(Call *call, PyObject *right, Link link, PyObject *given[3]) {
  Fit fit = {.link = link};
  Size count = 0, width = call->x.width;
  fit.coefficients = rows_of(call, right, width, &count);
  fit.y = column_of(call, given[0]);
  fit.offset = column_of(call, given[1]);
  fit.mass = column_of(call, given[2]);
  if (!count)
    fail(call, "The coefficients are missing.");
  Root *root = &fit.root;
  root->rows = allocate(call, 8 * width * (count + OUTPUTS));
  root->stops = allocate(call, count * (Size)sizeof(Size));
  root->count = call->failed ? 0 : count - 1;
  for (Size k = 0; k < root->count; k++)
    for (Size j = 0; j < width; j++) {
      root->rows[k * width + j] = fit.coefficients[(k + 1) * width + j];
      if (root->rows[k * width + j] != 0 && j >= root->stops[k / OUTPUTS])
        root->stops[k / OUTPUTS] = j + 1;
    }
  return fit;
}

/* Fills the columns up to LOSS, RESPONSE and MASS, and adds to NORMS and to the gradient. */
static void sweep_tile(const Tile *t, const Fit *fit, double *gradient) {
  double *eta = SCRATCH(t, ETA), *weights = SCRATCH(t, WEIGHTS);
  project_tile(t, fit->coefficients, eta);
  load(t, &fit->offset, 0, weights);
  for (Size i = 0; i < t->padded; i += LANES)
    AT(eta + i) += AT(weights + i);
  load(t, &fit->y, 0, SCRATCH(t, RESPONSE));
  link_tile(t, fit->link, SCRATCH(t, RESPONSE), eta);
  norms_tile(t, &fit->root, SCRATCH(t, NORMS));
  load(t, &fit->mass, 0, SCRATCH(t, MASS));
  multiply_columns(t, SCRATCH(t, SCORE), SCRATCH(t, MASS), weights);
  gradient_tile(t, weights, gradient);
}

static PyObject *sweep(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *right, *given[3], *out_, *gradient_, *gram_;
  Link link;
  if (!PyArg_ParseTuple(args, "OOO&(OOO)OOO", &columns, &right, read_link, &link, &given[0],
                        &given[1], &given[2], &out_, &gradient_, &gram_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  const Fit fit = fit_of(&call, right, link, given);
  const Size n_results = NORMS + (fit.root.count > 0);
  const Results out = results_of(&call, out_, n_results, call.x.rows);
  double *gradient = output(&call, gradient_, call.x.width);
  double *sums =
      gram_ == Py_None ? NULL : output(&call, gram_, call.failed ? 0 : gram_size(&call.x));
  for (Tile *t = &call.tile; next_tile(&call);) {
    memset(SCRATCH(t, NORMS), 0, (size_t)t->padded * sizeof(double));
    sweep_tile(t, &fit, gradient);
    for (Size k = 0; k < n_results; k++)
      store(t, SCRATCH(t, k), out.values + k * out.pitch);
    if (sums) {
      multiply_columns(t, SCRATCH(t, CURVATURE), SCRATCH(t, MASS), SCRATCH(t, WEIGHTS));
      gram_tile(t, SCRATCH(t, WEIGHTS), sums);
    }
  }
  return finish(&call);
}

static PyObject *screen(PyObject *Py_UNUSED(module), PyObject *args) {
  PyObject *columns, *right, *given[3], *weight_, *norms_, *uniforms_;
  PyObject *out_, *gradient_, *totals_, *index_, *numbers_;
  Link link;
  Screen rule;
  if (!PyArg_ParseTuple(args, "OOO&(OOOOOO)(ddddddpdd)(OOOOO)", &columns, &right, read_link, &link,
                        &given[0], &given[1], &given[2], &weight_, &norms_, &uniforms_, &rule.rate,
                        &rule.uniform, &rule.floor, &rule.inverse_phi, &rule.residual_share,
                        &rule.limit, &rule.is_relative, &rule.spread, &rule.far_share, &out_,
                        &gradient_, &totals_, &index_, &numbers_))
    return NULL;
  Call call;
  start(&call, columns, IN_PLACE);
  const Fit fit = fit_of(&call, right, link, given);
  const Column weight = column_of(&call, weight_), norms = column_of(&call, norms_);
  const Column uniforms = column_of(&call, uniforms_);
  const Results out = results_of(&call, out_, NORMS + 1, call.x.rows);
  double *gradient = output(&call, gradient_, call.x.width);
  double *totals = output(&call, totals_, TOTALS);
  Size n_rows = call.x.rows, size = -1;
  Candidates found = {.index = packed(&call, index_, 'q', &n_rows, PyBUF_WRITABLE)};
  found.numbers = packed(&call, numbers_, 'd', &size, PyBUF_WRITABLE);
  found.capacity = call.x.numeric && !call.failed ? size / call.x.numeric : 0;
  for (Tile *t = &call.tile; next_tile(&call);) {
    load(t, &norms, 0, SCRATCH(t, NORMS));
    sweep_tile(t, &fit, gradient);
    for (Size k = 0; k <= NORMS; k++)
      store(t, SCRATCH(t, k), out.values + k * out.pitch);
    load(t, &weight, 0, SCRATCH(t, WEIGHTS));
    chance_tile(t, link, rule, totals);
    load(t, &uniforms, 0, SCRATCH(t, WEIGHTS));
    keep_candidates(t, SCRATCH(t, WEIGHTS), &found);
  }
  PyObject *done = finish(&call);
  Py_XDECREF(done);
  return done ? PyLong_FromSsize_t(found.count) : NULL;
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
    METHOD(piecewise),       METHOD(screen),       METHOD(variants),      {NULL, NULL, 0, NULL},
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
