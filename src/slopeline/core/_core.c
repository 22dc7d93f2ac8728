/* The arithmetic core. twin.py describes each function and gives the same bits in NumPy.
 *
 * Arrays are C-contiguous, with one row a sample, oldest first, and one column a channel.
 * Taps run the other way: newest sample first. */

#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <math.h>
#include <numpy/arrayobject.h>
#include <stdint.h>
#include <string.h>

#define MISSING INT64_MIN
#define MAX_ORDER 3
#define LANES 32   /* sums that the narrow loop keeps in registers */
#define TILE 2048  /* values that share one choice of accumulator */

/* The loader picks the widest vector instructions that this CPU has. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif

typedef __int128 wide;

typedef struct {
    const int64_t *taps;
    npy_intp length, channels;
    int shift;
} Fir;

/* ---- Filtering. `x` points at the newest value of the first window; older ones precede it. */

/* Always right: 128 bits hold any sum. Returns 0 if a rounded result needs more than 64. */
static int fir_wide(const Fir *f, const int64_t *x, npy_intp count, int64_t *out)
{
    for (npy_intp i = 0; i < count; i++) {
        wide sum = 0;
        int missing = 0;
        for (npy_intp k = 0; k < f->length; k++) {
            int64_t value = x[i - k * f->channels];
            missing |= value == MISSING;
            sum += (wide)f->taps[k] * value;
        }
        if (f->shift) /* a tie goes to the even neighbour, so rounding has no bias */
            sum = (sum + ((wide)1 << (f->shift - 1)) - 1 + ((sum >> f->shift) & 1)) >> f->shift;
        if (!missing && (sum > INT64_MAX || sum <= MISSING))
            return 0;
        out[i] = missing ? MISSING : (int64_t)sum;
    }
    return 1;
}

static inline uint64_t magnitude(int64_t v) { return v < 0 ? -(uint64_t)v : (uint64_t)v; }

/* Whether 64 bits are sure to do. The bound rests on the differences between samples, so a large
 * offset does no harm. */
VECTORISED static int narrow_will_do(const Fir *f, const int64_t *x, npy_intp count)
{
    npy_intp oldest = -(f->length - 1) * f->channels;
    uint64_t size = 0, half_step = 0;
    for (npy_intp i = oldest; i < count; i++)
        size |= magnitude(x[i]);
    for (npy_intp i = oldest + f->channels; i < count; i++)
        half_step |= magnitude((x[i] >> 1) - (x[i - f->channels] >> 1));
    if (size >> 63 || f->shift > 61) /* only MISSING has the top bit set */
        return 0;
    int64_t total = 0;
    double reach = 0, unit = (double)((int64_t)1 << f->shift);
    for (npy_intp k = 0; k < f->length; k++) {
        total += f->taps[k];
        reach += (double)magnitude(f->taps[k]) * (double)k;
    }
    double gain = (double)magnitude(total);
    return reach * (2.0 * (double)half_step + 2) + gain * (2 * unit + (double)size / unit) < 0x1p62;
}

/* The sum may wrap, but its distance from `total * base` does not, and that is what is rounded.
 * `count` is a multiple of LANES. */
VECTORISED static void fir_narrow(const Fir *f, const int64_t *x, npy_intp count,
                                  int64_t *restrict out)
{
    const int shift = f->shift;
    const int64_t high_bits = -((int64_t)2 << shift), odd = shift > 0;
    const int64_t nearly_half = shift ? ((int64_t)1 << (shift - 1)) - 1 : 0;
    uint64_t total = 0;
    for (npy_intp k = 0; k < f->length; k++)
        total += (uint64_t)f->taps[k];
    for (npy_intp i = 0; i < count; i += LANES) {
        uint64_t sum[LANES] = {0};
        for (npy_intp k = 0; k < f->length; k++) {
            const int64_t *lanes = x + i - k * f->channels;
            for (int j = 0; j < LANES; j++)
                sum[j] += (uint64_t)f->taps[k] * (uint64_t)lanes[j];
        }
        for (int j = 0; j < LANES; j++) {
            int64_t base = x[i + j] & high_bits;
            int64_t rest = (int64_t)(sum[j] - total * (uint64_t)base);
            rest = (rest + nearly_half + ((rest >> shift) & odd)) >> shift;
            out[i + j] = (int64_t)total * (base >> shift) + rest;
        }
    }
}

static int fir_span(const Fir *f, const int64_t *x, npy_intp count, int64_t *out)
{
    for (npy_intp at = 0, n; at < count; at += n) {
        n = count - at < TILE ? count - at : TILE;
        if (n >= LANES && narrow_will_do(f, x + at, n))
            fir_narrow(f, x + at, n -= n % LANES, out + at);
        else if (!fir_wide(f, x + at, n, out + at))
            return 0;
    }
    return 1;
}

/* ---- Irregular time. Every sum runs in the twin's order, so that it rounds the same way. */

/* Move `w` as little as possible to make it exact on polynomials at the times `u`, by one step
 * along each of the polynomials that are orthogonal there. `p` and `q` are scratch. */
static void fit_taps(double *w, const double *u, double *p, double *q, npy_intp length, int order,
                     int degree)
{
    double dp[MAX_ORDER + 1] = {1}, dq[MAX_ORDER + 1] = {0}, last_norm = 1; /* derivatives at 0 */
    for (npy_intp k = 0; k < length; k++)
        p[k] = 1, q[k] = 0;
    for (int j = 0; j <= degree; j++) {
        double norm = 0, got = 0, centre = 0;
        for (npy_intp k = 0; k < length; k++) {
            norm += p[k] * p[k];
            got += w[k] * p[k];
            centre += u[k] * (p[k] * p[k]);
        }
        double move = (dp[order] - got) / norm, a = centre / norm, b = norm / last_norm;
        for (npy_intp k = 0; k < length; k++) {
            double next = (u[k] - a) * p[k] - b * q[k];
            w[k] += move * p[k];
            q[k] = p[k], p[k] = next;
        }
        for (int m = order; m >= 0; m--) {
            double next = (m ? m * dp[m - 1] : 0.0) - a * dp[m] - b * dq[m];
            dq[m] = dp[m], dp[m] = next;
        }
        last_norm = norm;
    }
}

/* a - b, rounded once, even where it does not fit 64 signed bits. */
static inline double difference(int64_t a, int64_t b)
{
    int64_t d;
    return __builtin_sub_overflow(a, b, &d) ? (double)((wide)a - b) : (double)d;
}

/* ---- The Python side. */

#define DATA(array) PyArray_DATA((PyArrayObject *)(array))
#define DIM(array, i) PyArray_DIM((PyArrayObject *)(array), i)
#define REQUIRE(condition) \
    if (PyErr_Occurred() || !(condition)) \
    return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "core needs %s", #condition)

static int is_array(PyObject *object, int type, int dimensions)
{
    PyArrayObject *a = (PyArrayObject *)object;
    return PyArray_Check(object) && PyArray_NDIM(a) == dimensions && PyArray_ISCARRAY_RO(a) &&
           (PyArray_TYPE(a) == type || PyArray_EquivTypenums(PyArray_TYPE(a), type));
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

/* A factor for each channel, repeated over many rows, as a row alone is too short to vectorise. */
typedef struct {
    const double *values;
    npy_intp count;
    double room[256];
} Factors;

static void repeat(Factors *f, const double *each, npy_intp channels, npy_intp total)
{
    f->values = each, f->count = channels;
    if (total < 256 || channels > 128)
        return;
    for (f->values = f->room, f->count = 0; f->count + channels <= 256; f->count += channels)
        memcpy(f->room + f->count, each, channels * sizeof *each);
}

VECTORISED static int round_to_counts(const double *x, const Factors *unit, npy_intp total,
                                      int64_t *restrict out)
{
    int64_t beyond = 0;
    for (npy_intp n; total > 0; total -= n, x += n, out += n) {
        n = total < unit->count ? total : unit->count;
        for (npy_intp i = 0; i < n; i++) {
            double count = rint(x[i] / unit->values[i]);
            beyond |= fabs(count) >= 0x1p63;
            out[i] = (int64_t)(fabs(count) < 0x1p63 ? count : (double)MISSING);
        }
    }
    return !beyond;
}

VECTORISED static int has_fraction(const double *x, npy_intp total, npy_intp channels)
{
    int found = 0;
    for (npy_intp i = 0; i < total; i += channels)
        found |= fabs(x[i] - rint(x[i])) > 0;
    return found;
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

VECTORISED static void scale_counts(const int64_t *x, const Factors *scale, npy_intp total,
                                    double *restrict out)
{
    for (npy_intp n; total > 0; total -= n, x += n, out += n) {
        n = total < scale->count ? total : scale->count;
        for (npy_intp i = 0; i < n; i++) {
            double value = (double)x[i] * scale->values[i];
            out[i] = x[i] == MISSING ? NAN : value;
        }
    }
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

static PyObject *fir(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 4);
    PyObject *taps = args[0], *history = args[2], *counts = args[3];
    long shift = PyLong_AsLong(args[1]);
    REQUIRE(is_array(taps, NPY_INT64, 1) && DIM(taps, 0) > 0 && 0 <= shift && shift < 100);
    REQUIRE(is_array(history, NPY_INT64, 2) && is_array(counts, NPY_INT64, 2));
    Fir f = {DATA(taps), DIM(taps, 0), DIM(counts, 1), (int)shift};
    REQUIRE(is_writable(history) && DIM(history, 0) == f.length && DIM(history, 1) == f.channels);

    /* The first windows reach into the history, so they are worked on a joined copy. */
    npy_intp kept = f.length * f.channels, count = DIM(counts, 0) * f.channels;
    npy_intp head = count < kept ? count : kept;
    const int64_t *x = DATA(counts);
    int64_t small[1024];
    int64_t *joined = kept + head <= 1024 ? small : PyMem_Malloc((kept + head) * sizeof *x);
    PyObject *out = joined ? new_array(DIM(counts, 0), f.channels, NPY_INT64) : PyErr_NoMemory();
    if (out) {
        int64_t *y = DATA(out);
        memcpy(joined, DATA(history), kept * sizeof *x);
        memcpy(joined + kept, x, head * sizeof *x);
        if (fir_span(&f, joined + kept, head, y) && fir_span(&f, x + head, count - head, y + head))
            memcpy(DATA(history), count < kept ? joined + count : x + count - kept, kept * sizeof *x);
        else
            out = none_instead_of(out);
    }
    if (joined != small)
        PyMem_Free(joined);
    return out;
}

static PyObject *refit(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 6 && is_array(args[0], NPY_INT64, 1) && is_array(args[1], NPY_DOUBLE, 1));
    long order = PyLong_AsLong(args[2]), lag = PyLong_AsLong(args[3]);
    long degree = PyLong_AsLong(args[4]);
    int64_t step = PyLong_AsLongLong(args[5]);
    npy_intp length = DIM(args[1], 0), rows = DIM(args[0], 0) - length + 1;
    REQUIRE(0 <= order && order <= MAX_ORDER && 0 <= lag && lag < length && rows > 0);
    const int64_t *t = DATA(args[0]);
    const double *weights = DATA(args[1]);

    npy_intp even = 0; /* how many steps in a row have been `step` */
    while (even < rows + length - 2 && t[even + 1] - t[even] == step)
        even++;
    if (even == rows + length - 2 || length == 1)
        Py_RETURN_NONE;
    double *u = PyMem_Malloc(3 * length * sizeof *u);
    PyObject *out = u ? new_array(rows, length, NPY_DOUBLE) : PyErr_NoMemory();
    even = 0;
    for (npy_intp i = 1; out && i < rows + length - 1; i++) {
        even = t[i] - t[i - 1] == step ? even + 1 : 0;
        if (i < length - 1)
            continue;
        double *w = (double *)DATA(out) + (i - length + 1) * length;
        if (even >= length - 1) {
            memset(w, 0, length * sizeof *w);
            continue;
        }
        double pace = (double)(length - 1) / (double)(t[i] - t[i - length + 1]), stretch = 1;
        for (npy_intp k = 0; k < length; k++)
            u[k] = (double)(t[i - k] - t[i - lag]) * pace, w[k] = weights[k];
        fit_taps(w, u, u + length, u + 2 * length, length, (int)order, (int)degree);
        for (long m = 0; m < order; m++)
            stretch *= (double)step * pace;
        for (npy_intp k = 0; k < length; k++)
            w[k] = w[k] * stretch - weights[k];
    }
    PyMem_Free(u);
    return out;
}

static PyObject *amend(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 4 && is_array(args[0], NPY_INT64, 2) && is_writable(args[0]));
    REQUIRE(is_array(args[1], NPY_DOUBLE, 2) && is_array(args[2], NPY_INT64, 2));
    npy_intp rows = DIM(args[0], 0), channels = DIM(args[0], 1), length = DIM(args[1], 1);
    double gain = PyFloat_AsDouble(args[3]);
    REQUIRE(DIM(args[1], 0) == rows && length > 0);
    REQUIRE(DIM(args[2], 0) == rows + length - 1 && DIM(args[2], 1) == channels);
    int64_t *out = DATA(args[0]);
    const double *w = DATA(args[1]);
    const int64_t *x = (int64_t *)DATA(args[2]) + (length - 1) * channels;
    long beyond = 0;
    for (npy_intp r = 0; r < rows; r++, w += length)
        for (npy_intp c = 0; c < channels; c++, x++, out++) {
            double sum = 0;
            int missing = *out == MISSING;
            for (npy_intp k = 0; k < length; k++) {
                missing |= x[-k * channels] == MISSING;
                sum += w[k] * difference(x[-k * channels], *x);
            }
            sum = rint(sum * gain);
            int fits = fabs(sum) < 0x1p62 && fabs((double)*out + sum) < 0x1.fp62;
            beyond += !missing && !fits && sum != 0;
            *out = missing || (!fits && sum != 0) ? MISSING : *out + (int64_t)sum;
        }
    return PyLong_FromLong(beyond);
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef methods[] = {
    METHOD(quantise), METHOD(floats), METHOD(fir), METHOD(refit), METHOD(amend), {0},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_core", .m_methods = methods};

PyMODINIT_FUNC PyInit__core(void)
{
    import_array();
    return PyModule_Create(&module);
}
