/* The stateless inner loops, as Python sees them. twin.py describes each, and has its NumPy form.
 *
 * Arrays are C-contiguous, with one row a sample, oldest first, and one column a channel.
 * Taps run the other way: newest sample first. */

#if !defined(__clang__) && __GNUC__ >= 12
#pragma GCC optimize("no-loop-unroll-and-jam", "fp-contract=off") /* jamming is twice as slow */
#endif
#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <math.h>
#include <numpy/arrayobject.h>
#include <stdint.h>
#include <string.h>

#define MISSING INT64_MIN

/* The loader picks the widest vector instructions that this CPU has. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
/* Loads of 512 bits that start anywhere always span two cache lines, and are slower. */
#define VECTORISED_256 __attribute__((target_clones("arch=x86-64-v3", "default")))
/* For a function whose products are all exact, so that fusing them changes no bit. */
#define EXACT_FMA __attribute__((optimize("no-loop-unroll-and-jam", "fp-contract=fast")))
#else
#define VECTORISED
#define VECTORISED_256
#define EXACT_FMA
#endif

#define INLINE static inline __attribute__((always_inline))

typedef __int128 wide;

#include "convert.h"
#include "fir.h"
#include "numbers.h"
#include "records.h"
#include "times.h"
#include "weigh.h"

#include "json_text.h"
#include "notch.h"
#include "ranges.h"
#include "uneven.h"

#define DATA(array) PyArray_DATA((PyArrayObject *)(array))
#define DIM(array, i) PyArray_DIM((PyArrayObject *)(array), i)
#define BYTES(object) ((uint8_t *)PyBytes_AS_STRING(object))
#define REQUIRE(condition) \
    if (PyErr_Occurred() || !(condition)) \
    return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "core needs %s", #condition)

static int is_array(PyObject *object, int type, int dimensions)
{
    PyArrayObject *a = (PyArrayObject *)object;
    return PyArray_Check(object) && PyArray_NDIM(a) == dimensions && PyArray_ISCARRAY_RO(a) &&
           (PyArray_TYPE(a) == type || PyArray_EquivTypenums(PyArray_TYPE(a), type));
}

static int is_vector(PyObject *object, int type, npy_intp size)
{
    return is_array(object, type, 1) && DIM(object, 0) == size;
}

static int is_writable(PyObject *array) { return PyArray_ISWRITEABLE((PyArrayObject *)array); }

static PyObject *new_array(npy_intp rows, npy_intp columns, int type)
{
    npy_intp shape[] = {rows, columns};
    return PyArray_SimpleNew(2, shape, type);
}

static PyObject *none_instead_of(PyObject *array)
{
    Py_DECREF(array);
    Py_RETURN_NONE;
}

/* A new reference to `object` as rows of that type, copied only if it lies otherwise in memory. */
static PyObject *as_rows(PyObject *object, int type, npy_intp channels)
{
    PyObject *rows = is_array(object, type, 2)
                         ? Py_NewRef(object)
                         : PyArray_FROMANY(object, type, 2, 2, NPY_ARRAY_CARRAY_RO);
    if (rows && DIM(rows, 1) != channels)
        Py_SETREF(rows, PyErr_Format(PyExc_ValueError, "core needs %zd channels", channels));
    return rows;
}

static PyObject *quantise(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 3 && is_array(args[1], NPY_DOUBLE, 1) && is_array(args[2], NPY_BOOL, 1));
    npy_intp channels = DIM(args[1], 0);
    REQUIRE(DIM(args[2], 0) == channels);
    PyObject *values = as_rows(args[0], NPY_DOUBLE, channels);
    REQUIRE(values);
    const double *x = DATA(values);
    const npy_bool *whole = DATA(args[2]);
    npy_intp total = DIM(values, 0) * channels;
    int fits = 1;
    for (npy_intp c = 0; c < channels; c++)
        fits &= !(whole[c] && has_fraction(x + c, total - c, channels));
    Factors unit;
    repeat(&unit, DATA(args[1]), channels, total);
    PyObject *out = new_array(DIM(values, 0), channels, NPY_INT64);
    if (out && !(fits && round_to_counts(x, &unit, total, DATA(out))))
        out = none_instead_of(out);
    Py_DECREF(values);
    return out;
}

static PyObject *floats(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 2 && is_array(args[1], NPY_DOUBLE, 1));
    npy_intp channels = DIM(args[1], 0);
    PyObject *counts = as_rows(args[0], NPY_INT64, channels);
    REQUIRE(counts);
    Factors scale;
    repeat(&scale, DATA(args[1]), channels, DIM(counts, 0) * channels);
    PyObject *out = new_array(DIM(counts, 0), channels, NPY_DOUBLE);
    if (out)
        scale_counts(DATA(counts), &scale, DIM(counts, 0) * channels, DATA(out));
    Py_DECREF(counts);
    return out;
}

/* From the arguments taps and shift. */
static int as_fir(PyObject *const *args, npy_intp channels, Fir *f)
{
    long shift = PyLong_AsLong(args[1]);
    if (!is_array(args[0], NPY_INT64, 1))
        return 0;
    *f = (Fir){DATA(args[0]), DIM(args[0], 0), channels, (int)shift};
    return f->length > 0 && 0 <= shift && shift < 100;
}

static PyObject *fir(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    Fir f;
    REQUIRE(n == 3 && is_array(args[2], NPY_INT64, 2) && as_fir(args, DIM(args[2], 1), &f));
    const npy_intp rows = DIM(args[2], 0) - f.length + 1;
    REQUIRE(rows >= 0);
    const int64_t *x = (int64_t *)DATA(args[2]) + (f.length - 1) * f.channels;
    PyObject *out = new_array(rows, f.channels, NPY_INT64);
    return out && !fir_span(&f, x, rows * f.channels, DATA(out)) ? none_instead_of(out) : out;
}

static PyObject *fir_floats(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    Fir f;
    REQUIRE(n == 6 && is_array(args[2], NPY_INT64, 2) && as_fir(args, DIM(args[2], 1), &f));
    REQUIRE(is_writable(args[2]) && DIM(args[2], 0) == f.length);
    const double unit = PyFloat_AsDouble(args[4]), scale = PyFloat_AsDouble(args[5]);
    REQUIRE(is_array(args[3], NPY_DOUBLE, 2) && DIM(args[3], 1) == f.channels);
    const npy_intp rows = DIM(args[3], 0);
    PyObject *out = new_array(rows, f.channels, NPY_DOUBLE);
    if (out && !fir_reals(&f, DATA(args[2]), DATA(args[3]), rows * f.channels, unit, scale, DATA(out)))
        out = none_instead_of(out);
    return out;
}

/* From the tuple (order, degree, lag, step, lead). */
static int as_target(PyObject *tuple, npy_intp length, Target *to)
{
    if (!PyTuple_Check(tuple) || PyTuple_GET_SIZE(tuple) != 5)
        return 0;
    PyObject **item = &PyTuple_GET_ITEM(tuple, 0);
    *to = (Target){(int)PyLong_AsLong(item[0]), (int)PyLong_AsLong(item[1]), PyLong_AsLong(item[2]),
                   PyLong_AsLongLong(item[3]), PyFloat_AsDouble(item[4])};
    return !PyErr_Occurred() && 0 <= to->order && to->order <= MAX_ORDER && 0 <= to->lag && to->lag < length;
}

static PyObject *refit(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 3 && is_array(args[0], NPY_INT64, 1));
    int several = is_array(args[1], NPY_DOUBLE, 2);
    REQUIRE(several || is_array(args[1], NPY_DOUBLE, 1));
    npy_intp length = DIM(args[1], several), rows = DIM(args[0], 0) - length + 1;
    npy_intp count = several ? DIM(args[1], 0) : 1, shape[] = {count, rows, length};
    Target to;
    REQUIRE(as_target(args[2], length, &to) && rows > 0);
    const int64_t *t = DATA(args[0]);
    const double *weights = DATA(args[1]);
    if (length == 1 || is_even(t + rows + length - 2, rows + length - 1, to.step))
        Py_RETURN_NONE;
    double *u = PyMem_Malloc(3 * length * sizeof *u);
    PyObject *out = u ? PyArray_SimpleNew(2 + several, shape + !several, NPY_DOUBLE)
                      : PyErr_NoMemory();
    for (npy_intp r = 0; out && r < rows; r++) {
        const Kernels fitted = {(double *)DATA(out) + r * length, count, length, rows * length};
        if (!is_even(t + r + length - 1, length, to.step))
            refit_window(t + r + length - 1, weights, &to, u, fitted);
        else
            for (npy_intp k = 0; k < count; k++)
                memcpy(fitted.taps + k * fitted.stride, weights + k * length, length * sizeof *u);
    }
    PyMem_Free(u);
    return out;
}

VECTORISED static PyObject *weigh(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 2 || n == 7);
    int own = is_array(args[0], NPY_DOUBLE, 3); /* whether each channel has its own weights */
    REQUIRE(own || is_array(args[0], NPY_DOUBLE, 2));
    int is_float = is_array(args[1], NPY_DOUBLE, 2);
    REQUIRE(is_float || is_array(args[1], NPY_INT64, 2));
    Table table = {DATA(args[1]), is_float, DIM(args[1], 0), DIM(args[1], 1)};
    Bridge b = {.length = DIM(args[0], own + 1)};
    npy_intp length = b.length, rows = table.rows - length + 1, channels = table.channels;
    npy_intp sets = DIM(args[0], own);
    REQUIRE(length > 0 && rows > 0 && (sets == 1 || sets == rows));
    REQUIRE(!own || DIM(args[0], 0) == channels);
    if (n == 7) {
        b.lag = PyLong_AsLong(args[3]), b.most = PyLong_AsLong(args[4]);
        b.least = (int)PyLong_AsLong(args[5]), b.degree = (int)PyLong_AsLong(args[6]);
        REQUIRE(!b.most || is_vector(args[2], NPY_INT64, table.rows));
        REQUIRE(0 <= b.lag && b.lag < length && 0 <= b.degree && b.degree < 100);
    }
    double *column = PyMem_Malloc((table.rows + 5 * length) * sizeof *column);
    PyObject *out = column ? new_array(rows, channels, NPY_DOUBLE) : PyErr_NoMemory();
    if (!out)
        return PyMem_Free(column), NULL;
    double *window = column + table.rows, *sums = DATA(out);
    b.u = window + length, b.y = b.u + length, b.p = b.y + length, b.q = b.p + length;
    for (npy_intp c = 0; c < channels; c++) {
        int exact = as_doubles(&table, c, column);
        for (npy_intp r = 0; r < rows; r++) {
            const double *w = (double *)DATA(args[0]) + (own * c * sets + r % sets) * length;
            const double *x = column + rows - 1 - r;
            double base = x[b.lag], sum = NAN;
            if (!exact && !isnan(base)) {
                npy_intp newest = (r + length - 1) * channels + c;
                for (npy_intp k = 0; k < length; k++)
                    window[k] = difference(&table, newest - k * channels, newest - b.lag * channels);
                x = window, base = 0;
            }
            if (!isnan(base))
                sum = weighted(w, x, base, length);
            if (!isnan(base) && isnan(sum) && b.most > 0)
                sum = bridged(&b, w, x, base, (int64_t *)DATA(args[2]) + r + length - 1);
            sums[r * channels + c] = sum;
        }
    }
    PyMem_Free(column);
    return out;
}

static PyObject *add_sums(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 3 && is_array(args[0], NPY_INT64, 2) && is_writable(args[0]));
    REQUIRE(is_array(args[1], NPY_DOUBLE, 2));
    double gain = PyFloat_AsDouble(args[2]);
    REQUIRE(DIM(args[1], 0) == DIM(args[0], 0) && DIM(args[1], 1) == DIM(args[0], 1));
    int64_t *out = DATA(args[0]);
    const double *sums = DATA(args[1]);
    long beyond = 0;
    for (npy_intp i = 0; i < DIM(args[0], 0) * DIM(args[0], 1); i++)
        beyond += add_sum(&out[i], sums[i] * gain);
    return PyLong_FromLong(beyond);
}

static PyObject *fir_uneven(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 5 && PyTuple_Check(args[0]) && PyTuple_GET_SIZE(args[0]) == 6);
    REQUIRE(is_array(args[1], NPY_INT64, 1) && is_array(args[2], NPY_INT64, 2));
    REQUIRE(is_array(args[4], NPY_INT64, 2) && is_writable(args[4]));
    PyObject *const *design = &PyTuple_GET_ITEM(args[0], 0);
    const npy_intp end = PyLong_AsSsize_t(args[3]), rows = DIM(args[4], 0), channels = DIM(args[4], 1);
    Uneven s = {.gain = PyFloat_AsDouble(design[5])};
    REQUIRE(as_fir(design, channels, &s.exact) && is_vector(design[2], NPY_INT64, 1));
    const npy_intp length = s.exact.length, before = length - 1, start = end - rows - before;
    REQUIRE(is_vector(design[3], NPY_DOUBLE, length) && as_target(design[4], length, &s.to));
    REQUIRE(start >= 0 && end <= DIM(args[1], 0) && end <= DIM(args[2], 0) && DIM(args[2], 1) == channels);
    s.total = (Fir){DATA(design[2]), 1, channels, s.exact.shift}, s.weights = DATA(design[3]);
    const int64_t *x = (int64_t *)DATA(args[2]) + start * channels, *t = (int64_t *)DATA(args[1]) + start;
    int64_t *out = DATA(args[4]);
    if (rows >= BATCH && is_even(t + before + rows - 1, before + rows, s.to.step) &&
        fir_span(&s.exact, x + before * channels, rows * channels, out))
        return PyLong_FromLong(0);
    double short_work[4 * 256], *work = length <= 256 ? short_work : PyMem_Malloc(4 * length * sizeof *work);
    if (!work)
        return PyErr_NoMemory();
    long overflows = 0;
    for (npy_intp r = 0; r < rows;) {
        const int batched = 1 < length && length < LONG_SUM && r % BATCH == 0 && r + BATCH <= rows;
        const long found = batched ? uneven_batch(&s, x + r * channels, t + r, out + r * channels) : -1;
        overflows += found >= 0 ? found : uneven_window(&s, x + (r + before) * channels, t + r + before,
                                                        work, out + r * channels);
        r += found >= 0 ? BATCH : 1;
    }
    if (work != short_work)
        PyMem_Free(work);
    return PyLong_FromLong(overflows);
}

static PyObject *notch(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 12 && is_array(args[0], NPY_INT64, 1) && is_array(args[3], NPY_DOUBLE, 2));
    REQUIRE(is_array(args[4], NPY_DOUBLE, 1) && (args[1] == Py_None || is_array(args[1], NPY_INT64, 1)));
    const Notch s = {DIM(args[3], 1),           PyLong_AsLong(args[6]),    DIM(args[4], 0),
                     PyLong_AsLong(args[5]),    PyLong_AsLong(args[7]),    DATA(args[4]),
                     PyFloat_AsDouble(args[8]), PyFloat_AsDouble(args[9]), PyFloat_AsDouble(args[10]),
                     PyFloat_AsDouble(args[11])};
    const int64_t *starts = args[1] == Py_None ? NULL : DATA(args[1]);
    const npy_intp windows = DIM(args[0], 0) - s.length + 1, rows = starts ? DIM(args[1], 0) : windows;
    const npy_bool *present = args[2] == Py_None ? NULL : DATA(args[2]);
    REQUIRE(!present || (is_array(args[2], NPY_BOOL, 2) && DIM(args[2], 0) == rows && DIM(args[2], 1) == s.length));
    REQUIRE(windows > 0 && (DIM(args[3], 0) == 1 || DIM(args[3], 0) == rows));
    REQUIRE(0 <= s.order && s.order <= MAX_ORDER && 0 <= s.lag && s.lag < s.length && 0 <= s.degree);
    for (npy_intp r = 0; starts && r < rows; r++)
        REQUIRE(0 <= starts[r] && starts[r] < windows);
    double *work = PyMem_Malloc((s.degree + 2 + 2 * s.count) * (s.length + MAX_ORDER + 1) * sizeof *work);
    PyObject *out = work ? new_array(rows, s.length, NPY_DOUBLE) : PyErr_NoMemory();
    for (npy_intp r = 0; out && r < rows; r++)
        refit_notch(&s, (int64_t *)DATA(args[0]) + (starts ? starts[r] : r) + s.length - 1,
                    present ? present + r * s.length : NULL,
                    (double *)DATA(args[3]) + r % DIM(args[3], 0) * s.length, work,
                    (double *)DATA(out) + r * s.length);
    PyMem_Free(work);
    return out;
}

static PyObject *resample(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 4 && is_array(args[1], NPY_DOUBLE, 2) && DIM(args[1], 1) == 2);
    const npy_intp rows = DIM(args[1], 0), length = PyLong_AsLong(args[3]);
    const double step = PyFloat_AsDouble(args[2]);
    REQUIRE(rows >= 4 && is_vector(args[0], NPY_INT64, rows));
    double *work = PyMem_Malloc(rows * sizeof *work);
    PyObject *out = work ? new_array(length, 2, NPY_DOUBLE) : PyErr_NoMemory();
    if (out)
        resample_pair(DATA(args[0]), DATA(args[1]), rows, step, length, work, DATA(out));
    PyMem_Free(work);
    return out;
}

static PyObject *missing(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 1 && PyArray_Check(args[0]) && PyArray_NDIM((PyArrayObject *)args[0]) == 2);
    int is_float = PyArray_ISFLOAT((PyArrayObject *)args[0]);
    PyObject *rows = as_rows(args[0], is_float ? NPY_DOUBLE : NPY_INT64, DIM(args[0], 1));
    REQUIRE(rows);
    npy_intp count = count_missing(&(Table){DATA(rows), is_float, DIM(rows, 0), DIM(rows, 1)});
    Py_DECREF(rows);
    return PyLong_FromSsize_t(count);
}

static PyObject *ranges(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 1 && is_array(args[0], NPY_DOUBLE, 2) && DIM(args[0], 0) > 1 && DIM(args[0], 1));
    const npy_intp channels = DIM(args[0], 1), width = (LANES + channels - 1) / channels * channels;
    double *work = PyMem_Malloc(4 * width * sizeof *work);
    PyObject *out = work ? new_array(4, channels, NPY_DOUBLE) : PyErr_NoMemory();
    if (out)
        find_ranges(DATA(args[0]), DIM(args[0], 0) * channels, channels, width, work, DATA(out));
    PyMem_Free(work);
    return out;
}

#include "messages.h"

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef methods[] = {
    METHOD(quantise), METHOD(floats),   METHOD(fir),     METHOD(fir_floats), METHOD(refit),
    METHOD(weigh),    METHOD(add_sums), METHOD(notch),   METHOD(fir_uneven), METHOD(resample),
    METHOD(missing),  METHOD(ranges),   METHOD(unpack),  METHOD(pack),       METHOD(pack_json),
    {0},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_core", .m_methods = methods};

PyMODINIT_FUNC PyInit__core(void)
{
    import_array();
    return PyModule_Create(&module);
}
