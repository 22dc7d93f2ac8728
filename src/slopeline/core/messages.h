/* The functions on messages, as Python sees them. twin.py describes their arguments. */

#define END(bytes) (BYTES(bytes) + PyBytes_GET_SIZE(bytes))
#define NO_SEQ ((int64_t)1 << 62) /* far from any overflow */

static int as_template(PyObject *object, Template *tp)
{
    if (!PyTuple_Check(object) || PyTuple_GET_SIZE(object) != 3)
        return 0;
    PyObject *text = PyTuple_GET_ITEM(object, 1), *fields = PyTuple_GET_ITEM(object, 2);
    if (!PyBytes_Check(text) || !is_array(fields, NPY_INT64, 2) || DIM(fields, 1) != 2)
        return 0;
    const int is_json = PyTuple_GET_ITEM(object, 0) == Py_True;
    *tp = (Template){is_json, BYTES(text), Py_SIZE(text), DIM(fields, 0), 0, DATA(fields)};
    for (npy_intp i = 0; i < tp->count; i++)
        tp->channels += tp->fields[i].role >= 0;
    for (npy_intp i = 0, done = 0; i < tp->count; done = tp->fields[i++].place)
        if (tp->fields[i].place < done || tp->fields[i].place > tp->size ||
            tp->fields[i].role >= tp->channels)
            return 0;
    return tp->channels > 0;
}

/* Whether `places` has `count` rising places, each with `room` for so many bytes in `pattern`. */
static int is_layout(PyObject *pattern, PyObject *places, npy_intp count, npy_intp room)
{
    if (!PyBytes_Check(pattern) || !is_vector(places, NPY_INT64, count))
        return 0;
    int64_t before = 0;
    for (const int64_t *at = DATA(places); count--; before = *at++)
        if (*at < before || *at > Py_SIZE(pattern) - room)
            return 0;
    return 1;
}

static int64_t as_seq(PyObject *number)
{
    int overflow;
    int64_t seq = PyLong_AsLongLongAndOverflow(number, &overflow);
    return overflow || seq >= NO_SEQ ? NO_SEQ : seq;
}

static PyObject *unpack(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    Template tp;
    REQUIRE(n == 3 && PyList_Check(args[1]));
    int64_t seq = as_seq(args[2]);
    REQUIRE(as_template(args[0], &tp));
    npy_intp rows = PyList_GET_SIZE(args[1]), r = 0;
    PyObject *t = PyArray_SimpleNew(1, &rows, NPY_INT64);
    PyObject *values = t ? new_array(rows, tp.channels, NPY_DOUBLE) : NULL;
    for (; values && r < rows && seq != NO_SEQ; r++) {
        PyObject *message = PyList_GET_ITEM(args[1], r);
        if (!PyBytes_Check(message) ||
            !read_record(&tp, BYTES(message), END(message), seq + r, (int64_t *)DATA(t) + r,
                         (double *)DATA(values) + r * tp.channels))
            break;
    }
    PyObject *out = !values ? NULL : r < rows ? Py_NewRef(Py_None) : PyTuple_Pack(2, t, values);
    Py_XDECREF(t);
    Py_XDECREF(values);
    return out;
}

static PyObject *pack(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 5 && is_array(args[3], NPY_INT64, 1) && is_array(args[4], NPY_DOUBLE, 2));
    npy_intp rows = DIM(args[3], 0), channels = DIM(args[4], 1);
    uint64_t seq = PyLong_AsLongLong(args[2]);
    REQUIRE(DIM(args[4], 0) == rows && is_layout(args[0], args[1], channels + 3, 8));
    PyObject *messages = PyList_New(rows);
    for (npy_intp r = 0; messages && r < rows; r++) {
        PyObject *message = PyBytes_FromStringAndSize((char *)BYTES(args[0]), Py_SIZE(args[0]));
        if (!message)
            return Py_DECREF(messages), NULL;
        write_record(BYTES(message), DATA(args[1]), ((int64_t *)DATA(args[3]))[r], seq + r,
                     (double *)DATA(args[4]) + r * channels, channels);
        PyList_SET_ITEM(messages, r, message);
    }
    return messages;
}

static PyObject *pack_json(PyObject *self, PyObject *const *args, Py_ssize_t n)
{
    REQUIRE(n == 5 && is_array(args[3], NPY_INT64, 1) && is_array(args[4], NPY_DOUBLE, 2));
    npy_intp rows = DIM(args[3], 0), channels = DIM(args[4], 1);
    int64_t seq = PyLong_AsLongLong(args[2]);
    REQUIRE(DIM(args[4], 0) == rows && is_layout(args[0], args[1], channels + 3, 1));
    char *text = PyMem_Malloc(Py_SIZE(args[0]) + (channels + 3) * LONGEST_NUMBER);
    PyObject *messages = text ? PyList_New(rows) : PyErr_NoMemory();
    for (npy_intp r = 0; messages && r < rows; r++) {
        const char *end = write_json(text, (char *)BYTES(args[0]), Py_SIZE(args[0]), DATA(args[1]),
                                     ((int64_t *)DATA(args[3]))[r], seq + r,
                                     (double *)DATA(args[4]) + r * channels, channels);
        PyObject *message = end ? PyBytes_FromStringAndSize(text, end - text) : NULL;
        if (message)
            PyList_SET_ITEM(messages, r, message);
        else
            Py_CLEAR(messages);
    }
    PyMem_Free(text);
    return messages;
}
