/* The functions of effects.c that Python calls. */
__attribute__((visibility("hidden"))) PyObject *subtract_levels(PyObject *module, PyObject *args);
__attribute__((visibility("hidden"))) PyObject *add_to_levels(PyObject *module, PyObject *args);
__attribute__((visibility("hidden"))) PyObject *cross_levels(PyObject *module, PyObject *args);
__attribute__((visibility("hidden"))) PyObject *pair_products(PyObject *module, PyObject *args);
__attribute__((visibility("hidden"))) PyObject *eliminate(PyObject *module, PyObject *args);
