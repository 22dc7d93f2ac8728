# cython: language_level=3, infer_types=True, boundscheck=True, nonecheck=True, cpow=True
# cython: auto_pickle=False, emit_code_comments=False

# The compiled form of native.py, which describes each function.

cimport cython
from libc.math cimport isfinite, isnan, llrint as nearest, rint, sqrt

from slopeline import core
from slopeline.frame import Gap

cdef extern from *:
    r"""
    #define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
    #include <numpy/arrayobject.h>

    /* Frame is a Python class. These are its slots, in the order in which Python keeps them. */
    typedef struct { PyObject_HEAD PyObject *data, *gap, *lost, *marks, *stream, *t; } FrameSlots;

    #define ARRAY(object) ((PyArrayObject *)(object))
    #define IS_PLAIN(object) (PyArray_Check(object) && PyArray_IS_C_CONTIGUOUS(ARRAY(object)) && \
                              PyArray_NDIM(ARRAY(object)) && PyArray_ISNOTSWAPPED(ARRAY(object)))
    #define KIND(object) (PyArray_ITEMSIZE(ARRAY(object)) == 8 ? PyArray_DESCR(ARRAY(object))->kind : 0)
    #define ROWS(object) PyArray_DIM(ARRAY(object), 0)

    static void *misfit(void) {
        PyErr_SetString(PyExc_ValueError, "a frame's arrays do not fit its stream or each other");
        return NULL;
    }

    static inline npy_intp width_of(PyObject *array) {
        if (PyArray_NDIM(ARRAY(array)) <= 2)
            return PyArray_NDIM(ARRAY(array)) == 2 ? PyArray_DIM(ARRAY(array), 1) : 1;
        npy_intp width = 1;
        for (int axis = 1; axis < PyArray_NDIM(ARRAY(array)); axis++)
            width *= PyArray_DIM(ARRAY(array), axis);
        return width;
    }

    static void *data_of(PyObject *array, char kind, long long size) {
        int fits = IS_PLAIN(array) && KIND(array) == kind && ROWS(array) * width_of(array) >= size;
        return fits ? PyArray_DATA(ARRAY(array)) : misfit();
    }
    #define doubles(array, size) ((double *)data_of(array, 'f', size))
    #define longs(array, size) ((long long *)data_of(array, 'i', size))
    #define row_count(object) (PyArray_CheckExact(object) && PyArray_NDIM(ARRAY(object)) ? \
        ROWS(object) : PyObject_Size(object))
    #define holds_floats(array) (PyArray_Check(array) && KIND(array) == 'f')
    #define is_table(thing, columns) (PyArray_CheckExact(thing) && IS_PLAIN(thing) && \
        KIND(thing) == 'f' && PyArray_NDIM(ARRAY(thing)) == 2 && width_of(thing) == (columns))

    static PyObject *new_times(npy_intp rows) { return PyArray_SimpleNew(1, &rows, NPY_INT64); }

    static PyObject *new_table(npy_intp rows, npy_intp columns, int of_floats) {
        npy_intp shape[] = {rows, columns};
        return PyArray_SimpleNew(2, shape, of_floats ? NPY_DOUBLE : NPY_INT64);
    }

    static PyObject *view_of(PyObject *array, npy_intp start, npy_intp stop, npy_intp width) {
        if (!IS_PLAIN(array) || PyArray_NDIM(ARRAY(array)) > 2 || start < 0 || stop < start ||
            stop * width > ROWS(array) * width_of(array))
            return misfit();
        PyArrayObject *a = ARRAY(array);
        npy_intp shape[] = {stop - start, width};
        Py_INCREF(PyArray_DESCR(a));
        PyObject *view = PyArray_NewFromDescr(
            &PyArray_Type, PyArray_DESCR(a), PyArray_NDIM(a), shape, NULL,
            PyArray_BYTES(a) + start * width * PyArray_ITEMSIZE(a),
            PyArray_FLAGS(a) & NPY_ARRAY_WRITEABLE, NULL);
        if (view && PyArray_SetBaseObject(ARRAY(view), Py_NewRef(array)) < 0)
            Py_CLEAR(view);
        return view;
    }
    #define rows_of(a, start, stop) (IS_PLAIN(a) ? view_of(a, start, stop, width_of(a)) : misfit())
    #define as_column(a) (IS_PLAIN(a) ? view_of(a, 0, ROWS(a) * width_of(a), 1) : misfit())

    static int are_alike(PyObject *a, PyObject *b) {
        return IS_PLAIN(a) && IS_PLAIN(b) && KIND(a) == KIND(b) && (KIND(a) == 'f' || KIND(a) == 'i');
    }

    static int copy_rows(PyObject *source, PyObject *target, npy_intp row) {
        if (!are_alike(source, target) || width_of(source) != width_of(target) || row < 0 ||
            row + ROWS(source) > ROWS(target))
            return misfit(), -1;
        npy_intp bytes = 8 * width_of(source);
        memcpy(PyArray_BYTES(ARRAY(target)) + row * bytes, PyArray_DATA(ARRAY(source)),
               ROWS(source) * bytes);
        return 0;
    }

    static int copy_columns(PyObject *source, npy_intp first, npy_intp count, PyObject *target,
                            npy_intp column) {
        if (!are_alike(source, target) || ROWS(source) != ROWS(target) || first < 0 || column < 0 ||
            first + count > width_of(source) || column + count > width_of(target))
            return misfit(), -1;
        const npy_intp from = width_of(source), to = width_of(target);
        const int64_t *x = (int64_t *)PyArray_DATA(ARRAY(source)) + first;
        int64_t *y = (int64_t *)PyArray_DATA(ARRAY(target)) + column;
        for (npy_intp rows = ROWS(source); rows--; x += from, y += to)
            for (npy_intp c = 0; c < count; c++)
                y[c] = x[c];
        return 0;
    }

    /* For a few values, a call to the core would cost more than the count. Returns -1 for more. */
    static npy_intp count_few_missing(PyObject *array) {
        npy_intp size = IS_PLAIN(array) && KIND(array) ? ROWS(array) * width_of(array) : -1, count = 0;
        if (size < 0 || size > 64)
            return -1;
        const void *data = PyArray_DATA(ARRAY(array));
        for (int is_float = KIND(array) == 'f'; size--;)
            count += is_float ? isnan(((double *)data)[size]) != 0 : ((int64_t *)data)[size] == INT64_MIN;
        return count;
    }

    static PyObject *fill_frame(PyTypeObject *type, PyObject *t, PyObject *data, PyObject *stream,
                                PyObject *gap, PyObject *lost, PyObject *marks) {
        FrameSlots *frame = (FrameSlots *)type->tp_alloc(type, 0);
        if (frame) {
            frame->t = Py_NewRef(t), frame->data = Py_NewRef(data), frame->gap = Py_NewRef(gap);
            frame->stream = Py_NewRef(stream), frame->lost = Py_NewRef(lost);
            frame->marks = Py_NewRef(marks);
        }
        return (PyObject *)frame;
    }
    """
    ctypedef class slopeline.frame.Frame [object FrameSlots, check_size error]:
        cdef object data, gap, lost, marks, stream, t
    ctypedef struct PyTypeObject

    int _import_array() except -1
    double *doubles(object array, long long size) except NULL
    long long *longs(object array, long long size) except NULL
    Py_ssize_t row_count(object array) except -1
    bint holds_floats(object array)
    bint is_table(object thing, long long columns)
    object new_times(long long rows)
    object new_table(long long rows, long long columns, bint of_floats)
    object rows_of(object array, long long start, long long stop)
    object as_column(object table)
    int copy_rows(object source, object target, long long row) except -1
    int copy_columns(object source, long long first, long long count, object target, long long column) except -1
    long long count_few_missing(object array)
    Frame fill_frame(PyTypeObject *, object, object, object, object, object, object)

_import_array()

def _blank(kind):
    return kind.__new__(kind)

cdef class Copyable:
    """Lets `copy` handle the engine's classes. The build gives each its two hidden methods."""

    cdef list _attributes(self):
        return []

    cdef _restore(self, list state):
        pass

    def __reduce__(self):
        return _blank, (type(self),), (getattr(self, "__dict__", None), self._attributes())

    def __setstate__(self, state):
        if state[0]:
            self.__dict__.update(state[0])
        self._restore(state[1][::-1])

cdef object NO_GAP = Gap.NONE

cdef long long count_missing(array) except -1:
    count = count_few_missing(array)
    return core.missing(array) if count < 0 else count

cdef Frame new_frame(t, data, stream, gap=NO_GAP, lost=0, marks=None):
    return fill_frame(<PyTypeObject *>Frame, t, data, stream, gap, lost, marks)
